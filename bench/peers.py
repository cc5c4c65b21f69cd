"""Other caches, each set up as its own manual advises."""

from __future__ import annotations

import subprocess
from pathlib import Path

from lab import Lab, Server, listens, program, wait_until


def certificate(lab: Lab) -> tuple[Path, Path]:
    """A self-signed P-256 certificate and its key."""
    cert, key = lab.folder / "cert.pem", lab.folder / "key.pem"
    if not cert.exists():
        command = [program("openssl"), "req", "-x509", "-nodes", "-subj", "/CN=localhost"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        command += ["-addext", "subjectAltName=DNS:localhost"]
        subprocess.run([*command, "-out", cert, "-keyout", key], check=True, capture_output=True)
    return cert, key


def nginx(
    lab: Lab,
    upstream: Server,
    core: int | None,
    size: int,
    *,
    caches: bool = True,
    tls_port: int = 0,
    workers: int = 1,
) -> Server:
    """Tuned for bodies of `size`.

    Over loopback, sendfile is the faster only for those of middling size, and with tcp_nopush
    nginx falls to a fraction of its rate.
    """
    sending = "" if 8 << 10 < size < 512 << 10 else "sendfile off; output_buffers 1 256k;"
    secure = ""
    if tls_port:
        cert, key = certificate(lab)
        secure = f"""listen 127.0.0.1:{tls_port} ssl http2; ssl_protocols TLSv1.3;
            ssl_certificate {cert}; ssl_certificate_key {key};"""
    return lab.nginx(
        http=f"""
            proxy_cache_path cache levels=1:2 keys_zone=cache:256m use_temp_path=off;
            open_file_cache max=1000;
            upstream next {{
                server 127.0.0.1:{upstream.port}; keepalive 128; keepalive_requests 100000000;
            }}""",
        server=f"""{secure} {sending} location / {{
            proxy_pass http://next; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_cache {"cache" if caches else "off"}; proxy_cache_lock on;
        }}""",
        core=core,
        workers=workers,
    )


def haproxy(
    lab: Lab,
    upstream: Server,
    core: int | None,
    *,
    caches: bool = True,
    tls: bool = False,
    workers: int = 1,
) -> Server:
    port = lab.free_port()
    config, secure = lab.folder / f"haproxy-{port}.cfg", ""
    if tls:
        both = lab.folder / "haproxy.pem"
        both.write_text("".join(part.read_text() for part in certificate(lab)))
        secure = f"ssl crt {both} alpn h2,http/1.1 ssl-min-ver TLSv1.3"
    caching = "http-request cache-use objects\nhttp-response cache-store objects"
    config.write_text(f"""
        global
            nbthread {workers}
            maxconn 2000
        cache objects
            total-max-size 256
            max-object-size 4000000
            max-age 3600
            process-vary on
        listen front
            mode http
            bind 127.0.0.1:{port} {secure}
            timeout connect 5s
            timeout client 60s
            timeout server 60s
            {caching * caches}
            server upstream 127.0.0.1:{upstream.port}
""")
    process = lab.spawn([program("haproxy"), "-db", "-q", "-f", str(config)], core)
    wait_until("HAProxy listens", lambda: listens(port))
    return Server(port, process)


def varnish(lab: Lab, origin: Server, core: int) -> Server:
    port = lab.free_port()
    command = [program("varnishd"), "-F", "-j", "none", "-n", str(lab.folder / f"varnish-{port}")]
    command += ["-a", f"127.0.0.1:{port}", "-b", f"127.0.0.1:{origin.port}", "-T", "none"]
    command += ["-s", "malloc,256m", "-p", "thread_pools=1"]
    process = lab.spawn(["sh", "-c", 'exec "$@" >/dev/null 2>&1', "sh", *command], core)
    wait_until("Varnish listens", lambda: listens(port))
    return Server(port, process)
