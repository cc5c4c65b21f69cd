//! A stream that is not read holds up no other on its HTTP/2 connection.

use bytes::Bytes;
use tokio::sync::mpsc;

use super::*;
use crate::support::origin::Latch;

#[tokio::test]
async fn readers_that_pause_on_tiny_frames_keep_their_streams() {
    // One window of these is over h2's default budget, if each is kept by itself.
    const FRAMES: usize = 6_000;
    const FRAME: &[u8] = b"..";
    let sent = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&sent);
    let origin = Http2.origin(move |request| {
        let (count, path) = (Arc::clone(&count), request.uri().path().to_owned());
        async move {
            if path == "/other" {
                return reply(200, &[], "other");
            }
            let (reply, feed) = streamed(200, &["cache-control: private"]);
            tokio::spawn(async move {
                // This fills the client's window and the node's queue, so the rest stays unread.
                feed.send(vec![0; 70_000]).await;
                for _ in 0..FRAMES {
                    feed.send(FRAME).await;
                }
                count.fetch_add(1, SeqCst);
            });
            reply
        }
    });
    let origin = origin.await;
    let cluster = Cluster::start(&origin, 3, &[Http2.setting()]).await;
    let root = cluster.root("/").await;

    let mut paused = Vec::new();
    for node in [root; 7].into_iter().chain([root + 1]) {
        let stream = TcpStream::connect(cluster.at(node)).await.unwrap();
        let mut client = h2::client::Builder::new();
        // It keeps the frames that it does not read as well.
        let handshake = client
            .data_frame_budget(usize::MAX)
            .handshake::<_, Bytes>(stream);
        let (mut sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        let request = http::Request::get("http://localhost/").body(()).unwrap();
        let response = sender.send_request(request, true).unwrap().0;
        paused.push(response.await.unwrap().into_body());
    }
    eventually("all is sent", async || sent.load(SeqCst) == paused.len()).await;
    assert_eq!(
        call("POST", cluster.at(root), "/other").await.text(),
        "other"
    );

    for mut body in paused {
        let mut length = 0;
        while let Some(data) = body.data().await {
            let count = data.unwrap().len();
            let _ = body.flow_control().release_capacity(count);
            length += count;
        }
        assert_eq!(length, 70_000 + FRAMES * FRAME.len());
    }
}

#[tokio::test]
async fn an_upload_that_is_not_read_holds_up_no_other() {
    for (protocol, is_sized) in [(Http1, true), (Http2, true), (Http2, false)] {
        let (arrivals, mut arrived) = mpsc::unbounded_channel();
        let origin = protocol.origin(move |request| {
            let arrivals = arrivals.clone();
            async move {
                if request.uri().path() == "/unread" {
                    arrivals.send(request).unwrap();
                    return std::future::pending().await;
                }
                reply(200, &[], all_of(request.into_body()).await.unwrap())
            }
        });
        let origin = origin.await;
        let cluster = Cluster::start(&origin, 1, &[protocol.setting()]).await;
        let mut client = Http2.connect(cluster.at(0)).await;
        let (mut unread, large) = (Vec::new(), Bytes::from(vec![0; 40 << 20]));

        for _ in 0..5 {
            let (body, feed) = fed();
            feed.send(large.clone()).await;
            let body = if is_sized { whole(large.clone()) } else { body };
            let head = client.start(request("POST", "/unread", &[], body)).await;
            unread.push((head, feed, arrived.recv().await.unwrap()));

            // Together they are more than any window, so the large one has had time to fill it.
            for _ in 0..20 {
                let small = pattern("small", 60_000);
                let response = client.send(request("POST", "/", &[], whole(small.clone())));
                assert!(all_of(response.await.into_body()).await.unwrap() == small);
            }
        }
    }
}

#[tokio::test]
async fn uploads_in_tiny_frames_may_wait_for_their_turn() {
    // Together these are over the budget that h2 derives from hyper's default window.
    const FRAMES: usize = 1_000;
    let latch = Latch::default();
    let held_up = latch.clone();
    let origin = Http1.origin(move |request| {
        let opened = held_up.opened();
        async move {
            opened.await;
            reply(200, &[], all_of(request.into_body()).await.unwrap())
        }
    });
    let origin = origin.await;
    let cluster = Cluster::start(&origin, 1, &["limits.origin_fetches=1"]).await;
    let mut client = Http2.connect(cluster.at(0)).await;
    let mut heads = Vec::new();
    for _ in 0..5 {
        let (body, feed) = fed();
        heads.push(client.start(request("POST", "/", &[], body)).await);
        for _ in 0..FRAMES {
            feed.send("..").await;
        }
    }
    // The node answers this itself, once it has read all the frames before it.
    let refused = client.send(request("PURGE", "/", &[], whole(""))).await;
    assert_eq!(refused.status(), 403);
    latch.open();

    for head in heads {
        let body = all_of(head.await.into_body()).await.unwrap();
        assert_eq!(body.len(), 2 * FRAMES);
    }
}
