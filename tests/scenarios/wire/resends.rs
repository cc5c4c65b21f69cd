//! Requests that the origin did not process are sent again, and no others.

use super::*;

const MOST_KEPT: usize = 256 * 1024;

/// An HTTP/2 origin that echoes, but whose first connection reads a whole request and then sends
/// GOAWAY with `last_stream`.
async fn going_away(last_stream: u8) -> Origin {
    let connections = AtomicUsize::new(0);
    Origin::raw(move |mut stream| {
        let is_first = connections.fetch_add(1, SeqCst) == 0;
        async move {
            if !is_first {
                let echo = async |request: http::Request<_>| {
                    Ok(http::Response::new(echo(request.into_body())))
                };
                return Http2.serve(stream, echo).await;
            }
            stream.read_exact(&mut [0; 24]).await.unwrap();
            let settings = [0, 0, 0, 4, 0, 0, 0, 0, 0];
            stream.write_all(&settings).await.unwrap();
            loop {
                let mut head = [0; 9];
                stream.read_exact(&mut head).await.unwrap();
                let length = u16::from_be_bytes([head[1], head[2]]).into();
                stream.read_exact(&mut vec![0; length]).await.unwrap();
                // DATA or HEADERS, with END_STREAM.
                if head[3] <= 1 && head[4] & 1 == 1 {
                    break;
                }
            }
            let go_away = [0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, last_stream, 0, 0, 0, 0];
            stream.write_all(&go_away).await.unwrap();
            stream.shutdown().await.unwrap();
            let _ = stream.read_to_end(&mut Vec::new()).await;
        }
    })
    .await
}

#[tokio::test]
async fn a_write_beyond_a_goaway_is_sent_again_and_one_within_it_is_not() {
    for (last_stream, size, status) in [(0, 0, 200), (0, 50_000, 200), (1, 100, 502)] {
        let origin = going_away(last_stream).await;
        let cluster = Cluster::start(&origin, 1, &[Http2.setting()]).await;
        let body = pattern("write", size);

        let answer = call("POST", cluster.at(0), "/").body(body.clone()).await;

        assert_eq!(answer.status, status);
        assert_eq!(answer.body == body, status == 200);
        assert_eq!(origin_faults(&cluster).await, usize::from(status == 502));
    }
}

#[tokio::test]
async fn a_refused_stream_is_sent_again_with_its_trailers_up_to_a_size_and_a_count() {
    for (size, refusals, attempts, status) in [
        (10, 1, 2, 200),
        (MOST_KEPT, 4, 5, 200),
        (10, 9, 5, 502),
        (MOST_KEPT + 1, 1, 1, 502),
    ] {
        let asked = Arc::new(AtomicUsize::new(0));
        let count = Arc::clone(&asked);
        let origin = Origin::raw(move |stream| {
            let count = Arc::clone(&count);
            Http2.serve(stream, move |request| {
                let refuses = count.fetch_add(1, SeqCst) < refusals;
                async move {
                    let body = request.into_body().collect().await.unwrap();
                    let has_trailers = body.trailers().is_some_and(|it| it["sum"] == "7");
                    let is_whole = has_trailers && body.to_bytes() == pattern("write", size);
                    match refuses {
                        true => Err(h2::Reason::REFUSED_STREAM.into()),
                        false => Ok(reply(if is_whole { 200 } else { 400 }, &[], "")),
                    }
                }
            })
        });
        let origin = origin.await;
        let cluster = Cluster::start(&origin, 1, &[Http2.setting()]).await;
        let mut client = Http2.connect(cluster.at(0)).await;
        let (body, feed) = fed();
        let head = client.start(request("POST", "/", &[], body)).await;

        feed.send(pattern("write", size)).await;
        let trailers = [("sum".parse().unwrap(), 7.into())];
        feed.trailers(trailers.into_iter().collect()).await;

        assert_eq!(head.await.status(), status, "{size} bytes");
        assert_eq!(asked.load(SeqCst), attempts, "{size} bytes");
    }
}

#[tokio::test]
async fn an_idempotent_upload_is_repeated_when_a_kept_connection_closes_under_it() {
    // Answers one request a connection, and hangs up on the second.
    let origin = Origin::raw(|stream| {
        let asked = AtomicUsize::new(0);
        Http1.serve(stream, move |request| {
            let is_first = asked.fetch_add(1, SeqCst) == 0;
            async move {
                let body = all_of(request.into_body()).await.unwrap();
                let answer = is_first.then(|| reply(200, &[], body));
                answer.ok_or(h2::Reason::CANCEL.into())
            }
        })
    });
    let origin = origin.await;
    let cluster = Cluster::start(&origin, 1, &[]).await;

    let mut writes = 0;
    eventually("a write is repeated", async || {
        writes += 1;
        let answer = call("PUT", cluster.at(0), "/").body("written").await;
        assert_eq!(answer.text(), "written");
        cluster.total("treering_origin_requests_total").await > writes
    })
    .await;
}
