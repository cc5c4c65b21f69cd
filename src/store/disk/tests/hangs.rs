//! A disk whose calls do not return.

use std::process::Command;

use super::*;

/// Replaces a file with a FIFO, which blocks whoever opens it. Dropping this lets them go.
struct Hang(std::path::PathBuf);

impl Hang {
    fn at(file: std::path::PathBuf) -> Self {
        fs::remove_file(&file).unwrap();
        assert!(
            Command::new("mkfifo")
                .arg(&file)
                .status()
                .unwrap()
                .success()
        );
        Self(file)
    }
}

impl Drop for Hang {
    fn drop(&mut self) {
        let _both_ends = fs::File::options().read(true).write(true).open(&self.0);
        fs::remove_file(&self.0).unwrap();
    }
}

fn goes_on_at_once(store: &Store, path: &str) -> bool {
    find(store, path).now_or_never() == Some(Found::Nothing)
}

async fn until(mut holds: impl FnMut() -> bool) {
    let waiting = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let waited = tokio::time::timeout(Duration::from_secs(60), waiting);
    waited.await.unwrap();
}

#[tokio::test]
async fn after_a_timeout_no_request_waits_until_a_read_ends_and_then_only_briefly() {
    let folder = copy_of(FIXTURE);
    let first = open(&folder);
    for path in ["/sound", "/later"] {
        put(&first, path, b"new", true);
    }
    write(&first);
    drop(first);
    let store = open(&folder);
    let _hang = Hang::at(disk(&store).folder.copies(1));

    assert_eq!(find(&store, "/plain").await, Found::Nothing);

    for path in ["/plain", "/replaced", "/sound"] {
        assert!(goes_on_at_once(&store, path), "{path}");
    }
    // The last of them lies in another segment, whose read ends.
    until(|| look(&store, "/sound", &HeaderMap::new()).is_some()).await;
    // The paused clock stands still while a read hangs.
    tokio::time::pause();
    while goes_on_at_once(&store, "/later") {
        tokio::task::yield_now().await;
    }
    assert_eq!(find(&store, "/later").await, fresh("new"));
    assert!(goes_on_at_once(&store, "/plain"));

    let mut hanging = std::pin::pin!(find(&store, "/soft"));
    assert!(hanging.as_mut().now_or_never().is_none());
    tokio::time::advance(Duration::from_millis(200)).await;
    assert_eq!(hanging.now_or_never(), Some(Found::Nothing));
}

#[tokio::test]
async fn memory_is_swept_while_the_sweep_of_the_disk_hangs() {
    let folder = copy_of(FIXTURE);
    let store = open(&folder);
    let _hang = Hang::at(disk(&store).folder.copies(1));
    (store.invalidations()).issue(Invalidation::url("site.test/plain"));
    let _sweeps = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(store.sweeper().run()));

    for _ in 0..2 {
        put(&store, "/page", b"page", false);
        assert_eq!(store.usage().1, 1);
        (store.invalidations()).issue(Invalidation::url("site.test/page"));
        until(|| store.usage().1 == 0).await;
    }
}

/// The paused clock stands still while the disk's sweep hangs, so no timer ever fires.
#[tokio::test(start_paused = true)]
async fn a_flood_of_writes_cannot_outrun_the_sweeps_of_memory() {
    let folder = copy_of(FIXTURE);
    let store = open(&folder);
    let _hang = Hang::at(disk(&store).folder.copies(1));
    (store.invalidations()).issue(Invalidation::url("site.test/plain"));
    let _sweeps = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(store.sweeper().run()));
    put(&store, "/kept", b"kept", false);

    for _ in 0..3 {
        put(&store, "/page", b"page", false);
        (store.invalidations()).issue(Invalidation::url("site.test/page"));
        for form in 0..10_000 {
            (store.invalidations()).issue(Invalidation::url(&format!("site.test/form/{form}")));
        }
        let began = std::time::Instant::now();
        while store.usage().1 > 1 {
            assert!(began.elapsed() < Duration::from_secs(30), "no sweep came");
            tokio::task::yield_now().await;
        }
    }

    assert!(look(&store, "/kept", &HeaderMap::new()).is_some());
}

#[test]
fn removals_that_are_never_written_are_bounded() {
    let folder = tempdir().unwrap();
    let store = open(&folder);
    let most = disk(&store).most_backlog / super::super::BYTES_AN_ENTRY;
    for number in 0..2 * most {
        let path = format!("/{number}");
        put(&store, &path, b"page", true);
        store.remove(
            &key(&path),
            &look(&store, &path, &HeaderMap::new()).unwrap(),
        );
    }
    assert!(disk(&store).index.lock().waiting().len() as u64 <= most);
}

/// No task writes here, so the queue stays as it is.
#[tokio::test(start_paused = true)]
async fn a_copy_that_must_not_be_skipped_waits_longer_for_writes_but_only_once() {
    let folder = tempdir().unwrap();
    let store = open(&folder);
    for number in 0..disk(&store).most_backlog / 100_000 {
        put(&store, &format!("/{number}"), &[0; 100_000], true);
    }
    let began = tokio::time::Instant::now();

    assert_eq!(find(&store, "/cold").await, Found::Nothing);
    assert_eq!(began.elapsed(), Duration::from_millis(100));
    for _ in 0..2 {
        disk(&store).until_sure_to_take_a_copy().await;
        assert_eq!(began.elapsed(), Duration::from_millis(5_100));
    }
}
