//! One thread that works for async tasks, for as long as its handle lives.

use std::sync::mpsc;

use tokio::sync::oneshot;

pub(super) struct Worker(mpsc::Sender<Box<dyn FnOnce() + Send>>);

impl Worker {
    pub fn start(name: &str) -> Self {
        let (worker, jobs) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        let thread = std::thread::Builder::new().name(name.into());
        if let Err(error) = thread.spawn(|| jobs.into_iter().for_each(|job| job())) {
            tracing::warn!("cannot start the thread {name}: {error}");
        }
        Self(worker)
    }

    /// `None` if the thread is gone.
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let (done, outcome) = oneshot::channel();
        self.0.send(Box::new(|| drop(done.send(job())))).ok()?;
        outcome.await.ok()
    }
}
