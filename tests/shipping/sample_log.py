#!/usr/bin/env python3
"""Prints a seeded access log in Common Log Format, with the oddities of a real server's."""

import random
import sys
from datetime import UTC, datetime, timedelta

LINES = 4000
PAGES = 200
HOME = "/index.html"
# Each is a URL of its own, though a careless cache would merge some of them or refuse them.
ODD_TARGETS = [
    "/",
    "/docs",
    "/docs/",
    "/Docs/",
    "/docs//",
    "/docs/./",
    "/docs/../docs/",
    "/~ann/notes.txt",
    "/%7Eann/notes.txt",
    "/annual%20report.pdf",
    "/caf%C3%A9",
    "/caf%E9",
    "/map?104,173",
    "/map?104,174",
    "/search?",
    "/search?q=a+b&page=2",
    "/search?page=2&q=a+b",
    "/cart;id=7",
    "/" + "deep/" * 100,
]
# None of these is replayed.
ODD_REQUESTS = [b"POST /form HTTP/1.0", b"OPTIONS * HTTP/1.1", b"-", b"", b"GET", b"\x80\xff\x03"]


def main() -> None:
    rng = random.Random(1995)
    targets = [f"/{rng.choice(['news', 'images'])}/{page}" for page in range(PAGES)] + ODD_TARGETS
    rng.shuffle(targets)
    targets.insert(0, HOME)
    sizes = {target: int(rng.lognormvariate(8.5, 1.3)) for target in targets}
    sizes |= {targets[20]: 0, targets[40]: 1_200_000}
    popularity = [1 / rank for rank in range(1, len(targets) + 1)]
    wanted = rng.choices(targets, popularity, k=LINES - len(targets)) + targets
    rng.shuffle(wanted)

    now = datetime(1995, 7, 1, tzinfo=UTC)
    for number, target in enumerate(wanted):
        now += timedelta(seconds=rng.expovariate(1))
        client = rng.choice([b"192.0.2.7 - -", b"2001:db8::1 - ann", b"caf\xe9.example - -"])
        start = client + now.strftime(' [%d/%b/%Y:%H:%M:%S %z] "').encode()
        # A HEAD for a cold URL rightly reaches the origin twice, so these come once it is warm.
        is_head = target == HOME and number > LINES // 2 and rng.random() < 0.1
        version = rng.choices([" HTTP/1.0", " HTTP/1.1", ""], [60, 38, 2])[0]
        size = sizes[target]
        outcomes = [f"200 {size}", f"200 {size // 2}", "304 0", "304 -", "404 -"]
        outcome = rng.choices(outcomes, [85, 3, 5, 5, 2])[0]
        request = f'{"HEAD" if is_head else "GET"} {target}{version}" {outcome}'.encode()
        lines = [start + request + rng.choices([b"", b"\r", b' "-" "Mosaic/2.0"'], [90, 5, 5])[0]]
        if rng.random() < 0.02:
            odd = start + rng.choice(ODD_REQUESTS) + b'" 400 -'
            lines.append(rng.choice([odd, odd, b"", start + b"GET /cut-sho"]))
        sys.stdout.buffer.writelines(line + b"\n" for line in lines)


if __name__ == "__main__":
    main()
