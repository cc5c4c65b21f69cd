//! A body made of parts of another, with text between them.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use super::{Body, BoxError};

pub(crate) enum Step {
    /// Leave out this many bytes of the source.
    Skip(u64),
    /// Pass on this many.
    Take(u64),
    /// Pass on all that is left.
    Rest,
    Insert(Bytes),
}

pub(super) struct Splice {
    source: Body,
    /// Read from the source, and not yet used.
    pending: Bytes,
    steps: VecDeque<Step>,
}

impl Splice {
    pub fn new(source: Body, steps: impl IntoIterator<Item = Step>) -> Self {
        let does_something = |step: &Step| !matches!(step, Step::Skip(0) | Step::Take(0));
        Self {
            source,
            pending: Bytes::new(),
            steps: steps.into_iter().filter(does_something).collect(),
        }
    }
}

impl http_body::Body for Splice {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let data = loop {
            let Some(step) = this.steps.front_mut() else {
                return Poll::Ready(None);
            };
            let is_skipped = matches!(step, Step::Skip(_));
            match step {
                Step::Insert(text) => {
                    let text = std::mem::take(text);
                    this.steps.pop_front();
                    break text;
                }
                _ if this.pending.is_empty() => {
                    match ready!(Pin::new(&mut this.source).poll_frame(cx)) {
                        Some(frame) => this.pending = frame?.into_data().unwrap_or_default(),
                        None if matches!(step, Step::Rest) => this.steps.clear(),
                        None => return Poll::Ready(Some(Err("the body is too short".into()))),
                    }
                }
                Step::Rest => break std::mem::take(&mut this.pending),
                Step::Skip(left) | Step::Take(left) => {
                    let count = (*left).min(this.pending.len() as u64);
                    let data = this.pending.split_to(count as usize);
                    *left -= count;
                    if *left == 0 {
                        this.steps.pop_front();
                    }
                    if !is_skipped {
                        break data;
                    }
                }
            }
        };
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.steps.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        let lengths = self.steps.iter().map(|step| match step {
            Step::Skip(_) => Some(0),
            Step::Take(count) => Some(*count),
            Step::Rest => None,
            Step::Insert(text) => Some(text.len() as u64),
        });
        let length: Option<u64> = lengths.sum();
        length.map(SizeHint::with_exact).unwrap_or_default()
    }
}
