//! A scripted server and a plain client.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Barrier, Mutex};

use socket2::{Domain, Socket, Type};

use crate::process::TIMEOUT;

/// Answers one request a connection, and remembers each head.
pub struct Server {
    pub address: SocketAddr,
    heads: Arc<Mutex<Vec<String>>>,
}

impl Server {
    /// `script` gets the target, and returns the bytes to write.
    pub fn start(script: impl Fn(&str) -> String + Send + Sync + 'static) -> Self {
        Self::with_heads(move |target, _| script(target))
    }

    /// `script` gets the whole head too.
    pub fn with_heads(script: impl Fn(&str, &str) -> String + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self {
            address: listener.local_addr().unwrap(),
            heads: Arc::default(),
        };
        let shared = Arc::new((script, Arc::clone(&server.heads)));
        std::thread::spawn(move || {
            for mut stream in listener.incoming().map_while(Result::ok) {
                let shared = Arc::clone(&shared);
                std::thread::spawn(move || {
                    let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                    if let Some(target) = head.first().and_then(|line| line.split(' ').nth(1)) {
                        let head = head.join("\n");
                        shared.1.lock().unwrap().push(head.clone());
                        let _ = stream.write_all(shared.0(target, &head).as_bytes());
                    }
                });
            }
        });
        server
    }

    /// An origin whose answers are cacheable, and tagged with their first path segment.
    pub fn origin() -> Self {
        Self::start(|target| {
            let tag = target.split('/').nth(1).unwrap();
            response(
                200,
                &format!("cache-control: max-age=3600\r\ncache-tag: {tag}\r\n"),
                target,
            )
        })
    }

    /// Answers `late`, but only once the test waits at the barrier too.
    pub fn held() -> (Self, Arc<Barrier>) {
        let step = Arc::new(Barrier::new(2));
        let own = Arc::clone(&step);
        let server = Self::start(move |_| {
            own.wait();
            response(200, "", "late")
        });
        (server, step)
    }

    /// Takes requests and never answers.
    pub fn silent() -> Self {
        Self::start(|_| {
            loop {
                std::thread::park()
            }
        })
    }

    pub fn heads(&self) -> Vec<String> {
        self.heads.lock().unwrap().clone()
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}

pub fn response(status: u16, fields: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {}\r\n{fields}\r\n{body}",
        body.len()
    )
}

/// A port that refuses connections. While the socket lives, nobody else can be given it.
pub fn dead_port() -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket
        .bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

#[derive(Debug)]
pub struct Reply {
    /// 0 if nothing came.
    pub status: u16,
    /// Head and body.
    pub text: String,
}

impl Reply {
    pub fn body(&self) -> &str {
        self.text.split_once("\r\n\r\n").unwrap_or_default().1
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(self.body()).unwrap_or_else(|_| panic!("no JSON: {self:?}"))
    }
}

/// The value of a field in a message's head.
pub fn field<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    let mut lines = message.lines().take_while(|line| !line.is_empty());
    lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

pub fn get(server: SocketAddr, target: &str) -> Reply {
    send(server, "GET", target, "", "").unwrap()
}

/// An error if the server cannot be reached, or falls silent. A reply may be cut short.
pub fn send(
    server: SocketAddr,
    method: &str,
    target: &str,
    fields: &str,
    body: &str,
) -> io::Result<Reply> {
    let mut stream = TcpStream::connect(server)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let length = match body.len() {
        0 => String::new(),
        length => format!("content-length: {length}\r\n"),
    };
    let request = format!(
        "{method} {target} HTTP/1.1\r\nhost: {server}\r\nconnection: close\r\n{length}{fields}\r\n{body}"
    );
    stream.write_all(request.as_bytes())?;
    let mut text = String::new();
    match stream.read_to_string(&mut text) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            return Err(io::ErrorKind::TimedOut.into());
        }
        _ => {}
    }
    let status = text
        .split(' ')
        .nth(1)
        .map_or(0, |code| code.parse().unwrap());
    Ok(Reply { status, text })
}
