-- Wireshark dissector for xorcast's datagrams, wire version 1. It finds them on any UDP port.
-- Put it in your personal Lua plugins folder, or run: tshark -X lua_script:xorcast.lua -r FILE

local xorcast = Proto("xorcast", "xorcast coded multicast")
local kinds = { [0] = "beacon", [1] = "direct", [2] = "cycle", [3] = "clique" }
local fields = {
    version = ProtoField.uint8("xorcast.version", "Version"),
    sealed = ProtoField.uint8("xorcast.sealed", "Sealed", base.DEC, nil, 0x80),
    kind = ProtoField.uint8("xorcast.kind", "Kind", base.DEC, kinds, 0x7f),
    session = ProtoField.uint32("xorcast.session", "Session", base.HEX),
    sequence = ProtoField.uint64("xorcast.sequence", "Sequence number"),
    poll = ProtoField.uint8("xorcast.poll", "Poll"),
    count = ProtoField.uint8("xorcast.count", "Packets in the XOR"),
    packet = ProtoField.uint64("xorcast.packet", "Packet"),
    payload = ProtoField.bytes("xorcast.payload", "Payload"),
    ciphertext = ProtoField.bytes("xorcast.ciphertext", "Ciphertext and tag"),
}
xorcast.fields = fields

local HEADER, TERM, START = 16, 5, "XC\1"

-- A batch that was sent or received at once shows as one packet. Its second header tells where to cut.
local function segment_size(buffer)
    local bytes, session = buffer:raw(), buffer:raw(4, 4)
    local at = bytes:find(START, HEADER + 1, true)
    while at and at + HEADER - 1 <= #bytes do
        if bytes:sub(at + 4, at + 7) == session and buffer(at + 7, 6):uint64() == buffer(8, 6):uint64() + 1 then
            return at - 1
        end
        at = bytes:find(START, at + 1, true)
    end
    return #bytes
end

local function dissect_one(datagram, tree)
    local flags, count = datagram:range(3, 1):uint(), datagram:range(15, 1):uint()
    local node = tree:add(xorcast, datagram)
    node:add(fields.version, datagram:range(2, 1))
    node:add(fields.sealed, datagram:range(3, 1))
    node:add(fields.kind, datagram:range(3, 1))
    node:add(fields.session, datagram:range(4, 4))
    node:add(fields.sequence, datagram:range(8, 6))
    node:add(fields.poll, datagram:range(14, 1))
    node:add(fields.count, datagram:range(15, 1))
    local at, terms = HEADER, {}
    while flags < 0x80 and #terms < count and at + TERM <= datagram:len() do
        node:add(fields.packet, datagram:range(at, TERM))
        terms[#terms + 1] = tostring(datagram:range(at, TERM):uint64())
        at = at + TERM
    end
    if at < datagram:len() then
        node:add(flags < 0x80 and fields.payload or fields.ciphertext, datagram:range(at))
    end
    local content = flags < 0x80 and table.concat(terms, " + ") or "(sealed)"
    return string.format("%s %s %s", tostring(datagram:range(8, 6):uint64()), kinds[flags % 0x80] or "unknown", content)
end

local function dissect(buffer, info, tree)
    if buffer:len() < HEADER or buffer:raw(0, 3) ~= START then
        return false
    end
    local size, summaries = segment_size(buffer), {}
    for start = 0, buffer:len() - HEADER, size do
        summaries[#summaries + 1] = dissect_one(buffer(start, math.min(size, buffer:len() - start)), tree)
    end
    info.cols.protocol = "xorcast"
    info.cols.info = summaries[1] .. (#summaries > 1 and string.format(", and %d more", #summaries - 1) or "")
    return true
end

xorcast:register_heuristic("udp", dissect)
DissectorTable.get("tcp.port"):add(7767, Dissector.get("mqtt"))
