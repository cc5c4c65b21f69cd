//! How hits on one URL scale from one thread to two, with no sockets and no clients in the way.
//!
//! ```sh
//! cargo bench --features benchmarks --bench hit_path
//! ```
//!
//! Two threads on two nodes share nothing, and show the most that this machine allows.

#[path = "../src/allocator.rs"]
mod allocator;

use std::error::Error;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use http::Request;
use http::header::{CACHE_CONTROL, HOST};
use treering::{Config, Node, benchmarks};

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

const TARGET: f64 = 1.9;
const ROUNDS: usize = 21;
const TURN: Duration = Duration::from_millis(200);
const SIZE: usize = 1024;

fn request() -> Request<()> {
    let mut request = Request::new(());
    *request.uri_mut() = http::Uri::from_static("/page");
    (request.headers_mut()).insert(HOST, http::HeaderValue::from_static("example.com"));
    request
}

/// Hits a second, with one thread for each of `nodes`.
fn rate(nodes: &[&Node]) -> f64 {
    let hit = |node| benchmarks::get(node, request()).now_or_never();
    let work = |node| {
        let (began, mut hits) = (Instant::now(), 0);
        while began.elapsed() < TURN {
            assert!((0..100).all(|_| hit(node).is_some_and(|it| *it.body() == SIZE)));
            hits += 100;
        }
        f64::from(hits) / began.elapsed().as_secs_f64()
    };
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(nodes.iter().map(|&node| scope.spawn(move || work(node))));
        let rates = threads.into_iter().map(|thread| thread.join());
        rates
            .map(|rate| rate.expect("every request is a hit"))
            .sum()
    })
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

async fn warm_node(origin: &str, settings: &str) -> Result<Node, Box<dyn Error>> {
    let ports = "listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'";
    let config = Config::from_toml(&format!("origin = '{origin}'\n{ports}\n{settings}"))?;
    let node = Node::start(config).await?;
    node.ready().await;
    benchmarks::get(&node, request()).await;
    Ok(node)
}

#[tokio::main(flavor = "multi_thread", worker_threads = 1)]
async fn main() -> Result<ExitCode, Box<dyn Error>> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let page = async || ([(CACHE_CONTROL, "max-age=3600")], vec![0; SIZE]);
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(page)).into_future());

    let mut is_met = true;
    for (case, settings) in [
        ("hits", ""),
        ("with a log", "access_log.path = '/dev/null'"),
    ] {
        let a = &warm_node(&origin, settings).await?;
        let b = &warm_node(&origin, settings).await?;
        let round = |_| [rate(&[a]), rate(&[a, a]), rate(&[a, b])];
        let rounds = Vec::from_iter((0..ROUNDS).map(round));
        let of = |figure: fn(&[f64; 3]) -> f64| median(rounds.iter().map(figure).collect());
        let (shared, apart) = (of(|it| it[1] / it[0]), of(|it| it[2] / it[0]));
        println!(
            "{case}: {:.0} a second on one thread; {shared:.2} times that on two (target: \
            {TARGET}); {apart:.2} times on two nodes",
            of(|it| it[0]),
        );
        is_met &= shared >= TARGET;
    }
    Ok(ExitCode::from(u8::from(!is_met)))
}
