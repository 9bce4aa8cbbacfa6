// Shows the station's state. All text from it is set as text, never as markup.
"use strict";

const MARKS = { done: "✓", failed: "✕", stalled: "!", absent: "?", outdated: "!", slow: "!", receiving: "↓" };
const TROUBLE = ["failed", "stalled", "absent", "outdated", "slow"];
const CROWD = 48, SPAN_S_MIN = 30, REFRESH_MS = 1000;

const byId = (id) => document.getElementById(id);
const copyOf = (template) => byId(template).content.firstElementChild.cloneNode(true);
const percent = (share) => `${Math.floor(100 * share)}%`;
const cards = new Map();

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text; // A selection then survives the refresh.
}

function fill(parent, texts) {
  for (const [selector, text] of Object.entries(texts)) setText(parent.querySelector(selector), text);
  return parent;
}

function cardOf(machine) {
  if (!cards.has(machine.name)) cards.set(machine.name, copyOf("machine"));
  const card = cards.get(machine.name);
  const seen = machine.seen === "online" ? "online" : machine.seen === "never" ? "never seen" : `seen ${machine.seen}`;
  const facts = [
    [machine.amount, machine.loss >= 0.005 && `${Math.round(100 * machine.loss)}%\u00a0lost`],
    [machine.release && `release ${machine.release}`],
    [seen, machine.address],
  ].map((line) => line.filter(Boolean).join(" · ")).filter(Boolean).join("\n");
  card.className = machine.outcome + (TROUBLE.includes(machine.outcome) ? " trouble" : "");
  card.tabIndex = 0;
  card.title = facts;
  card.querySelector("progress").value = machine.share;
  return fill(card, {
    ".name": machine.name,
    ".mark": MARKS[machine.outcome] ?? "…",
    ".state": machine.state,
    ".share": machine.share > 0 || machine.amount ? percent(machine.share) : "",
    ".error": machine.error ?? "",
    ".facts": facts,
  });
}

function showMachines(machines) {
  const list = byId("machines"), names = new Set(machines.map((machine) => machine.name));
  for (const [name, card] of cards) {
    if (!names.has(name)) {
      card.remove();
      cards.delete(name);
    }
  }
  list.classList.toggle("crowded", machines.length > CROWD);
  machines.map(cardOf).forEach((card, place) => {
    if (list.children[place] !== card) list.insertBefore(card, list.children[place] ?? null);
  });
}

function showRates(rates) {
  const top = Math.max(...rates, 1), span = Math.max(rates.length - 1, SPAN_S_MIN), start = span - rates.length + 1;
  const points = rates.map((rate, second) => `${(600 * (start + second)) / span},${60 - (58 * rate) / top}`);
  byId("curve").setAttribute("points", [`${(600 * start) / span},60`, ...points, "600,60"].join(" "));
  setText(byId("span"), `over the last ${span < 120 ? `${span} s` : `${Math.round(span / 60)} min`}`);
}

function show(state) {
  document.title = state.totals || "xorcast";
  fill(document, {
    "#station": `xorcast on ${state.station}`,
    "#release": state.release ? `Serving release ${state.release}` : "",
    "#totals": state.totals,
    "#progress": state.progress,
    "#rate": state.rate,
  });
  const savings = state.savings.map(([dt, size, remark]) => fill(copyOf("saving"), { dt, ".size": size, ".remark": remark }));
  byId("savings").replaceChildren(...savings);
  showRates(state.rates);
  showMachines(state.machines);
}

async function refresh() {
  try {
    show(await (await fetch("state.json", { signal: AbortSignal.timeout(5000) })).json());
    byId("lost").hidden = true;
  } catch {
    byId("lost").hidden = false;
  }
  setTimeout(refresh, REFRESH_MS);
}

refresh();
