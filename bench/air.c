// One Wi-Fi cell between the tap devices air0 to airN, with the habits that RFC 9119 describes. It models airtime, not
// the 802.11 protocol: there are no collisions, and rates are those seen above the MAC. emulator/cell.py is the same
// cell on virtual time.
//
// Host 0 is wired to the access point. All other frames share one channel, and its queues take turns by airtime.
//
// - Multicast goes once, at its own rate, and each client loses it separately.
// - Unicast is tried up to 8 times.
// - A client is away (scanning, or shadowed) for `away` ms, on average once in `every` ms. Meanwhile it misses
//   multicast, and its unicast waits.
// - With `dtim`, multicast is held for the next beacon, and then goes first.
// - The file `clock` is kept at the seconds for which the air has been busy.
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <math.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#define USAGE "usage: air CLIENTS [multicast=MBIT] [unicast=MBIT] [loss=P] [away=MS every=MS] [dtim=MS] [clock=FILE]\n"
#define IDLE_STEP_S 100e-6
#define CLOCK_PERIOD_S 0.05
#define SLEEP_US 300

enum {
    HOSTS_MAX = 65,
    ADDRESS_SIZE = 6,
    HEADER_SIZE = 14,
    FRAME_SIZE_MAX = 1600,
    QUEUE_MAX = 512,
    TRIES = 8,
    WIRED_HOST = 0,
    MULTICAST_QUEUE = 0,
};

typedef struct {
    double offered_s;
    int size;
    int sender;
    unsigned char bytes[FRAME_SIZE_MAX];
} Frame;

typedef struct {
    Frame *ring;
    int head;
    int count;
    double used_s;
} Queue;

static double multicast_mbit = 24;
static double unicast_mbit = 100;
static double loss;
static double away_s;
static double every_s;
static double dtim_s;
static char clock_path[4096] = "/dev/null";

static int host_count;
static struct pollfd taps[HOSTS_MAX];
static unsigned char addresses[HOSTS_MAX][ADDRESS_SIZE];
static double leaves_s[HOSTS_MAX];
// Queue h goes down to client h, and queue host_count + h comes up from it.
static Queue queues[2 * HOSTS_MAX];
// What the last sender had used. A queue that was empty starts from here, so idling earns nothing.
static double served_s;

static double now_s(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

static bool is_away(int host, double at_s) {
    if (!away_s) return false;
    while (leaves_s[host] + away_s <= at_s) {
        double present_s = -(every_s - away_s) * log(1 - drand48());
        leaves_s[host] += away_s + present_s;
    }
    return at_s >= leaves_s[host];
}

// A full queue drops the frame.
static void push(Queue *queue, const Frame *frame) {
    if (!queue->count) queue->used_s = fmax(queue->used_s, served_s);
    if (queue->count == QUEUE_MAX) return;
    queue->ring[(queue->head + queue->count) % QUEUE_MAX] = *frame;
    queue->count++;
}

static Frame pop(Queue *queue) {
    Frame frame = queue->ring[queue->head];
    queue->head = (queue->head + 1) % QUEUE_MAX;
    queue->count--;
    return frame;
}

// A host whose interface is down refuses the frame, which is then lost.
static void deliver(int host, const Frame *frame) {
    ssize_t ignored = write(taps[host].fd, frame->bytes, frame->size);
    (void)ignored;
}

// What the access point does with a frame that has reached it. One for no known host goes to all.
static void forward(const Frame *frame) {
    int to = 0;
    while (to < host_count && memcmp(addresses[to], frame->bytes, ADDRESS_SIZE)) to++;
    bool is_for_all = to == host_count;
    if (frame->sender != WIRED_HOST && (to == WIRED_HOST || is_for_all)) deliver(WIRED_HOST, frame);
    if (to != WIRED_HOST) push(&queues[is_for_all ? MULTICAST_QUEUE : to], frame);
}

static Queue *next_queue(double at_s) {
    Queue *best = NULL;
    for (int number = 0; number < 2 * host_count; number++) {
        Queue *queue = &queues[number];
        if (!queue->count) continue;
        double offered_s = queue->ring[queue->head].offered_s;
        if (offered_s > at_s) continue;
        if (number == MULTICAST_QUEUE && dtim_s) {
            double beacon_s = floor(at_s / dtim_s) * dtim_s;
            if (offered_s < beacon_s) return queue;
        } else if (number == MULTICAST_QUEUE || !is_away(number % host_count, at_s)) {
            if (!best || queue->used_s < best->used_s) best = queue;
        }
    }
    return best;
}

static double airtime_s(const Frame *frame, double mbit) { return frame->size * 8e-6 / mbit; }

// Sends the queue's first frame, and returns for how long the air was busy.
static double transmit(Queue *queue, double at_s) {
    int number = queue - queues;
    Frame frame = pop(queue);
    if (number == MULTICAST_QUEUE) {
        for (int host = 1; host < host_count; host++)
            if (host != frame.sender && !is_away(host, at_s) && drand48() >= loss) deliver(host, &frame);
        return airtime_s(&frame, multicast_mbit);
    }
    for (int tries = 1; tries <= TRIES; tries++) {
        if (drand48() < loss) continue;
        if (number < host_count) deliver(number, &frame);
        else forward(&frame);
        return tries * airtime_s(&frame, unicast_mbit);
    }
    return TRIES * airtime_s(&frame, unicast_mbit);
}

static void take_in(int host) {
    Frame frame = {.offered_s = now_s(), .sender = host};
    while ((frame.size = read(taps[host].fd, frame.bytes, FRAME_SIZE_MAX)) >= HEADER_SIZE) {
        memcpy(addresses[host], frame.bytes + ADDRESS_SIZE, ADDRESS_SIZE);
        if (host == WIRED_HOST) forward(&frame);
        else push(&queues[host_count + host], &frame);
    }
}

static bool read_milliseconds(const char *word, const char *form, double *seconds) {
    if (sscanf(word, form, seconds) != 1) return false;
    *seconds /= 1000;
    return true;
}

static bool read_word(const char *word) {
    return sscanf(word, "multicast=%lf", &multicast_mbit) == 1
        || sscanf(word, "unicast=%lf", &unicast_mbit) == 1
        || sscanf(word, "loss=%lf", &loss) == 1
        || sscanf(word, "clock=%4095[^\n]", clock_path) == 1
        || read_milliseconds(word, "away=%lf", &away_s)
        || read_milliseconds(word, "every=%lf", &every_s)
        || read_milliseconds(word, "dtim=%lf", &dtim_s);
}

static bool read_arguments(int count, char **words) {
    if (count < 2) return false;
    host_count = atoi(words[1]) + 1;
    for (int place = 2; place < count; place++)
        if (!read_word(words[place])) return false;
    if (away_s && every_s <= away_s) return false;
    return host_count >= 2 && host_count <= HOSTS_MAX && multicast_mbit > 0 && unicast_mbit > 0;
}

static bool open_tap(int host) {
    struct ifreq request = {.ifr_flags = IFF_TAP | IFF_NO_PI};
    snprintf(request.ifr_name, IFNAMSIZ, "air%d", host % 100);
    taps[host] = (struct pollfd){.fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK), .events = POLLIN};
    return taps[host].fd >= 0 && !ioctl(taps[host].fd, TUNSETIFF, &request);
}

// Returns when a host's namespace is gone.
static void run(int clock_file) {
    double free_s = now_s();
    double busy_s = 0;
    double noted_s = 0;
    for (;;) {
        double at_s = now_s();
        while (free_s <= at_s) {
            Queue *queue = next_queue(free_s);
            if (!queue) {
                free_s += IDLE_STEP_S;
                continue;
            }
            double spent_s = transmit(queue, free_s);
            served_s = queue->used_s;
            queue->used_s += spent_s;
            free_s += spent_s;
            busy_s += spent_s;
        }
        if (at_s > noted_s + CLOCK_PERIOD_S) {
            noted_s = at_s;
            lseek(clock_file, 0, SEEK_SET);
            dprintf(clock_file, "%12.3f\n", busy_s);
        }
        usleep(SLEEP_US);
        poll(taps, host_count, 0);
        for (int host = 0; host < host_count; host++) {
            if (taps[host].revents & POLLERR) return;
            if (taps[host].revents & POLLIN) take_in(host);
        }
    }
}

int main(int count, char **words) {
    if (!read_arguments(count, words)) {
        fputs(USAGE, stderr);
        return 2;
    }
    for (int number = 0; number < 2 * host_count; number++) queues[number].ring = calloc(QUEUE_MAX, sizeof(Frame));
    for (int host = 0; host < host_count; host++) {
        if (!open_tap(host)) {
            perror("air: cannot make a tap device");
            return 1;
        }
        leaves_s[host] = now_s() + every_s * drand48();
    }
    int clock_file = open(clock_path, O_WRONLY | O_CREAT, 0644);
    if (clock_file < 0) {
        perror(clock_path);
        return 1;
    }
    run(clock_file);
    return 0;
}
