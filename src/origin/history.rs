//! What an origin's latest exchanges say about it: how near it is, and whether it is failing.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// How many samples of the time to a response's head are kept, and needed before they are used.
const HEAD_TIMES: usize = 16;
const ENOUGH_HEAD_TIMES: usize = 4;
/// A failure that is older than this says nothing about the present.
const FAILURE_COUNTS_FOR: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(super) struct History {
    head_times: VecDeque<Duration>,
    last_response: Option<Instant>,
    failed: Option<Instant>,
}

impl History {
    pub fn note_response(&mut self, began: Instant, now: Instant) {
        self.head_times.truncate(HEAD_TIMES - 1);
        self.head_times.push_front(now - began);
        (self.last_response, self.failed) = (Some(now), None);
    }

    /// Notes an exchange that got no response. If another got one meanwhile, its URL is to blame.
    pub fn note_silence(&mut self, began: Instant, now: Instant) {
        if self.last_response.is_none_or(|last| last < began) {
            self.failed = Some(now);
        }
    }

    pub fn is_failing(&self, now: Instant) -> bool {
        (self.failed).is_some_and(|failed| now < failed + FAILURE_COUNTS_FOR)
    }

    pub fn quickest_response(&self) -> Option<Duration> {
        let quickest = self.head_times.iter().min().copied();
        quickest.filter(|_| self.head_times.len() >= ENOUGH_HEAD_TIMES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slow_url_does_not_make_an_origin_a_failing_one() {
        let (mut history, start) = (History::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        history.note_response(at(1), at(2));
        history.note_silence(at(0), at(60));
        assert!(!history.is_failing(at(60)));

        history.note_silence(at(3), at(63));
        assert!(history.is_failing(at(63)) && !history.is_failing(at(363)));
        history.note_response(at(64), at(65));
        assert!(!history.is_failing(at(65)));
    }
}
