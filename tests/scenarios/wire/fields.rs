//! How fields are read from and written to HTTP/1.1.

use super::*;

async fn head_of(stream: &mut TcpStream) -> Option<String> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await.ok()?);
    }
    String::from_utf8(head).ok()
}

/// Answers `/N` with a cacheable page that has the Nth of `lines` among its fields, and counts.
async fn origin_with(lines: &'static [&str]) -> (Origin, Arc<AtomicUsize>) {
    let asked = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&asked);
    let origin = Origin::raw(move |mut stream| {
        let count = Arc::clone(&count);
        async move {
            while let Some(head) = head_of(&mut stream).await {
                count.fetch_add(1, SeqCst);
                let number: usize = head.split([' ', '/']).nth(2).unwrap().parse().unwrap();
                let answer = format!(
                    "HTTP/1.1 200 OK\r\n{}\r\ncache-control: max-age=600\r\n\
                     content-length: 4\r\n\r\npage",
                    lines[number]
                );
                stream.write_all(answer.as_bytes()).await.unwrap();
            }
        }
    });
    (origin.await, asked)
}

#[tokio::test]
async fn a_malformed_field_is_dropped_and_the_page_is_served() {
    const LINES: &[&str] = &[
        "bad name: 1",
        "bad",
        ": bad",
        " bad: 1",
        "bad[]: 1\r\n folded",
        "b\u{e4}d: 1",
        "bad: \x01",
        "bad: \0",
        "bad: 1\r2",
        "HTTP/1.1 200 OK",
    ];
    let (origin, asked) = origin_with(LINES).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for (number, line) in LINES.iter().enumerate() {
        for call in cluster.crowd(3, &format!("/{number}")) {
            let answer = call.await;
            assert_eq!(answer.text(), "page", "{line:?}");
            assert!(
                !format!("{:?}", answer.headers).contains("bad"),
                "{answer:?}"
            );
        }
    }
    assert_eq!(asked.load(SeqCst), LINES.len());
}

#[tokio::test]
async fn a_malformed_field_that_frames_the_body_fails_the_response() {
    const LINES: &[&str] = &[
        "transfer-encoding\x0b: chunked",
        "Transfer Encoding: chunked",
        " transfer-encoding: chunked",
        "transfer-encoding: chunked\x01",
        "x: 1\rtransfer-encoding: chunked",
        "bad\r\n content-length: 2",
        "Content-Length 2",
    ];
    let (origin, asked) = origin_with(LINES).await;
    let cluster = Cluster::start(&origin, 1, &[]).await;

    for (number, line) in LINES.iter().enumerate() {
        let answer = get(cluster.at(0), &format!("/{number}")).await;
        assert_eq!(answer.status, 502, "{line:?}");
    }
    assert_eq!(asked.load(SeqCst), LINES.len());
}

#[tokio::test]
async fn a_page_is_not_shared_if_a_malformed_field_may_have_forbidden_it() {
    const LINES: &[&str] = &[
        "Cache Control: private",
        "set-cookie: a=\x01",
        "Vary Cookie",
    ];
    let (origin, asked) = origin_with(LINES).await;
    let cluster = Cluster::start(&origin, 3, &[]).await;

    for number in 0..LINES.len() {
        for call in cluster.crowd(3, &format!("/{number}")) {
            assert_eq!(call.await.text(), "page");
        }
    }
    assert_eq!(asked.load(SeqCst), 3 * LINES.len());
}

#[tokio::test]
async fn title_case_is_written_to_both_sides_and_nodes_that_differ_in_it_share_copies() {
    let heads = Arc::new(std::sync::Mutex::new(Vec::new()));
    let seen = Arc::clone(&heads);
    let origin = Origin::raw(move |mut stream| {
        let seen = Arc::clone(&seen);
        async move {
            let head = head_of(&mut stream).await.unwrap();
            seen.lock().unwrap().push(head);
            let answer = "HTTP/1.1 200 OK\r\ncache-control: max-age=600\r\nconnection: close\r\n\
                          content-length: 0\r\n\r\n";
            stream.write_all(answer.as_bytes()).await.unwrap();
        }
    });
    let origin = origin.await;
    let mut cluster = Cluster::start(&origin, 2, &[]).await;
    let titled = cluster.grow(&["http1.title_case=true"]).await;
    let ask = async |node, method| {
        let mut stream = TcpStream::connect(node).await.unwrap();
        let request = format!("{method} / HTTP/1.1\r\nhost: site\r\ncontent-length: 0\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        head_of(&mut stream).await.unwrap()
    };

    assert!(
        ask(cluster.at(0), "GET")
            .await
            .contains("\ncontent-length: 0")
    );
    assert!(ask(titled, "GET").await.contains("\nContent-Length: 0"));
    assert_eq!(heads.lock().unwrap().len(), 1);

    for (node, line) in [
        (titled, "\nContent-Length: 0"),
        (cluster.at(0), "\ncontent-length: 0"),
    ] {
        assert!(ask(node, "POST").await.contains(line));
        assert!(heads.lock().unwrap().pop().unwrap().contains(line));
    }
}
