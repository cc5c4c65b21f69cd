use std::io::{BufRead, BufReader, Cursor, Read};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use http::HeaderValue;

use super::*;
use crate::access_log::Log;
use crate::metrics::IntCounter;

const TARGET: &str = r#"/a"b\x41/é?q={c}"#;

fn awkward_line() -> Line {
    let agent = HeaderValue::from_bytes(b"a\"] \"GET /\t\xc2\x9b\xff").unwrap();
    let request = Request::get(TARGET).header("host", "example.com");
    let request = request.header("user-agent", agent).body(()).unwrap();
    let time = UNIX_EPOCH + Duration::from_millis(784_111_777_250);
    let mut line = Line::of(&request, [192, 0, 2, 7].into(), time);
    (line.status, line.outcome, line.bytes) = (200, "hit", 5);
    line.duration = Duration::from_micros(1500);
    line
}

fn counter() -> IntCounter {
    IntCounter::new("dropped", "Lines.").unwrap()
}

#[test]
fn a_combined_line_escapes_what_the_client_sent() {
    assert_eq!(
        awkward_line().render(Format::Combined),
        concat!(
            r#"192.0.2.7 - - [06/Nov/1994:08:49:37 +0000] "#,
            r#""GET /a\x22b\x5Cx41/\xC3\xA9?q={c} HTTP/1.1" 200 5 "#,
            r#""-" "a\x22] \x22GET /\x09\xC2\x9B\xFF" "example.com" hit 0.001500"#,
            "\n"
        )
    );
}

#[test]
fn a_json_line_is_ascii_and_keeps_every_character() {
    let text = awkward_line().render(Format::Json);

    assert!(text.is_ascii());
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&text).unwrap(),
        serde_json::json!({
            "time": "1994-11-06T08:49:37.250Z", "client": "192.0.2.7", "method": "GET",
            "host": "example.com", "target": TARGET, "protocol": "HTTP/1.1", "status": 200,
            "bytes": 5, "duration": 0.0015, "outcome": "hit", "referer": null,
            "user_agent": "a\"] \"GET /\t\u{9b}\u{fffd}",
        })
    );
}

#[test]
fn both_formats_are_read_back_as_the_same_target() {
    for format in [Format::Combined, Format::Json] {
        let mut log = Log::new(Cursor::new(awkward_line().render(format))).unwrap();
        assert_eq!(log.next().unwrap().unwrap().unwrap().target, TARGET);
    }
}

#[test]
fn a_password_in_the_target_is_not_logged() {
    let request = Request::get("http://me:secret@example.com/a")
        .body(())
        .unwrap();

    let text = Line::of(&request, [0; 4].into(), UNIX_EPOCH).render(Format::Json);

    assert!(
        text.contains(r#""host":"example.com","target":"/a""#),
        "{text}"
    );
}

#[test]
fn a_log_that_nobody_reads_drops_whole_lines_and_counts_them() {
    let (reader, writer) = io::pipe().unwrap();
    let (dropped, line) = (counter(), "x".repeat(999) + "\n");
    let queue = Queue::start(move || writer.try_clone(), 10_000, dropped.clone()).unwrap();

    (0..5_000).for_each(|_| queue.push(&line, Instant::now()));

    drop(queue);
    let lines = BufReader::new(reader).lines().map(Result::unwrap);
    let written = lines.inspect(|line| assert_eq!(line.len(), 999)).count();
    assert!(written >= 10 && dropped.get() > 0);
    assert_eq!(written as u64 + dropped.get(), 5_000);
}

/// A file on a disk with `free` bytes left.
struct Disk {
    file: io::PipeWriter,
    free: Arc<AtomicUsize>,
}

impl Write for Disk {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let fitting = bytes.len().min(self.free.load(Relaxed));
        self.free.fetch_sub(fitting, Relaxed);
        match fitting {
            0 => Err(io::ErrorKind::StorageFull.into()),
            _ => self.file.write(&bytes[..fitting]),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn a_full_disk_costs_only_the_lines_that_did_not_fit() {
    let (mut reader, file) = io::pipe().unwrap();
    let (dropped, free) = (counter(), Arc::new(AtomicUsize::new(6)));
    let mut disk = Some(Disk {
        file,
        free: Arc::clone(&free),
    });
    let open = move || disk.take().ok_or(io::ErrorKind::NotFound.into());
    let queue = Queue::start(open, 100, dropped.clone()).unwrap();
    for line in ["one\n", "two\n", "three\n"] {
        queue.push(line, Instant::now());
    }
    queue.flush().await;

    free.store(100, Relaxed);
    // This fails, and must leave the open file in use.
    queue.reopen();
    queue.push("four\n", Instant::now());

    drop(queue);
    let mut text = String::new();
    reader.read_to_string(&mut text).unwrap();
    assert_eq!((&*text, dropped.get()), ("one\ntw\nfour\n", 2));
}

#[tokio::test]
async fn lines_from_several_threads_are_written_in_the_order_in_which_they_came() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let writer = file.reopen().unwrap();
    let queue = Queue::start(move || writer.try_clone(), 10_000, counter()).unwrap();
    let lines = Vec::from_iter((0..200).map(|number| format!("{number}\n")));
    for line in &lines {
        std::thread::scope(|threads| drop(threads.spawn(|| queue.push(line, Instant::now()))));
    }
    queue.flush().await;
    assert_eq!(
        std::fs::read_to_string(file.path()).unwrap(),
        lines.concat()
    );
}
