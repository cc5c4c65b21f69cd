"""ffmpeg as encoder and as players. Each broadcast is one colour, so a frame tells which it is."""

from __future__ import annotations

import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import bodies_sent, require, serve_folder
from lab import Lab, Node, fetch, program, wait_until

FFMPEG = [program("ffmpeg"), "-nostdin", "-loglevel", "error"]
FRAMES_A_SECOND = 10
COLOURS = ("red", "green", "blue")


def encode(lab: Lab, playlist: Path, colour: str, flags: str) -> subprocess.Popen[bytes]:
    source = ["-re", "-f", "lavfi", "-i", f"color={colour}:size=64x64:rate={FRAMES_A_SECOND}"]
    video = ["-c:v", "libx264", "-tune", "zerolatency", "-g", str(2 * FRAMES_A_SECOND)]
    hls = ["-hls_time", "2", "-hls_list_size", "0", "-hls_flags", f"omit_endlist+{flags}"]
    return lab.spawn([*FFMPEG, *source, *video, *hls, str(playlist)])


def play(node: Node, playlist: Path, seconds: int) -> list[str]:
    """The colour of each frame, from the first segment on."""
    source = ["-live_start_index", "0", "-analyzeduration", "500000"]
    source += ["-i", f"http://127.0.0.1:{node.port}/{playlist.name}"]
    frames = ["-frames:v", str(seconds * FRAMES_A_SECOND), "-fps_mode", "passthrough"]
    frames += ["-s", "1x1", "-pix_fmt", "rgb24", "-f", "rawvideo", "-"]
    pixels = subprocess.check_output([*FFMPEG, *source, *frames], timeout=40)
    triples = (pixels[at : at + 3] for at in range(0, len(pixels), 3))
    return [COLOURS[pixel.index(max(pixel))] for pixel in triples]


def wait_until_on_air(nodes: list[Node], playlist: Path) -> None:
    """Until each node lists the first segment alone, and so has dropped any older playlist."""

    def has_begun(node: Node) -> bool:
        return fetch(node.port, f"/{playlist.name}")[1].count(b"#EXTINF") == 1

    wait_until("the broadcast begins", lambda: all(has_begun(node) for node in nodes))


def require_all_see(nodes: list[Node], playlist: Path, colour: str, what: str) -> None:
    seconds = 5
    with ThreadPoolExecutor() as pool:
        seen = list(pool.map(lambda node: play(node, playlist, seconds), nodes))
    require(seen == [[colour] * seconds * FRAMES_A_SECOND] * len(nodes), what)


def main() -> None:
    with Lab() as lab:
        folder, nodes = serve_folder(lab, "live-hls.toml")
        playlist = folder / "live.m3u8"
        encoder = encode(lab, playlist, "red", "temp_file")
        wait_until_on_air(nodes, playlist)
        require_all_see(nodes, playlist, "red", "a player at each node sees the broadcast")
        require(bodies_sent(lab, "live1.ts") == 1, "the origin sends a segment once")

        encoder.kill()
        encoder.wait()
        encoder = encode(lab, playlist, "blue", "temp_file")
        wait_until_on_air(nodes, playlist)
        require_all_see(nodes, playlist, "blue", "after a restart, all see only the new one")

        encoder.kill()
        playlist = folder / "growing.m3u8"
        encode(lab, playlist, "green", "single_file")
        wait_until_on_air(nodes, playlist)
        require_all_see(nodes, playlist, "green", "all follow a single file as it grows")


if __name__ == "__main__":
    main()
