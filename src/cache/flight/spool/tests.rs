use futures_util::FutureExt;
use http_body::Body as _;
use http_body_util::BodyExt;

use super::*;
use crate::metrics::Registry;

const CHUNK: usize = 4096;
const FOREVER: Duration = Duration::from_secs(3600);

const MIB: u64 = 1 << 20;

fn budget(limit: u64) -> Arc<MemoryBudget> {
    Arc::new(MemoryBudget::new(limit, &Registry::new()))
}

/// A spool that keeps four chunks, a third of the limit.
fn spool() -> (Arc<Spool>, Reader, Arc<MemoryBudget>) {
    let budget = budget(12 * CHUNK as u64);
    let (spool, reader) = Spool::new(Arc::clone(&budget));
    (spool, reader, budget)
}

fn chunk(number: u8) -> Bytes {
    vec![number; CHUNK].into()
}

/// The numbers of the chunks that are ready, and how the body ended, if it did.
fn drain(reader: &mut Reader) -> (Vec<u8>, Option<Result<(), Cut>>) {
    let mut numbers = Vec::new();
    loop {
        match reader.frame().now_or_never() {
            Some(Some(Ok(frame))) => numbers.push(frame.into_data().unwrap()[0]),
            Some(Some(Err(cut))) => return (numbers, Some(Err(cut))),
            Some(None) => return (numbers, Some(Ok(()))),
            None => return (numbers, None),
        }
    }
}

#[test]
fn bodies_pinned_by_slow_readers_shrink_what_a_spool_keeps() {
    for (pinned, kept) in [(174 * MIB, 10 * MIB), (512 * MIB, 64 << 10)] {
        let budget = budget(256 * MIB);
        budget.pinned.set(pinned as i64);
        let (spool, reader) = Spool::new(Arc::clone(&budget));
        spool.mark_popular();
        spool.push(vec![0; kept as usize - CHUNK / 2].into());
        assert!(spool.assemble(&Bytes::new()).is_some());
        spool.push(chunk(0));
        assert!(spool.reader().is_none());

        drop((spool, reader));
        assert_eq!(budget.flights.get(), 0);
    }
}

#[test]
fn a_late_reader_starts_at_the_first_byte() {
    let (spool, mut early, _) = spool();
    spool.push(chunk(0));
    assert_eq!(drain(&mut early), (vec![0], None));
    spool.push(chunk(1));
    let mut late = spool.reader().unwrap();
    spool.finish(Ok(()));

    assert_eq!(drain(&mut early), (vec![1], Some(Ok(()))));
    assert_eq!(drain(&mut late), (vec![0, 1], Some(Ok(()))));
}

#[test]
fn a_cut_follows_the_bytes_before_it_and_is_final() {
    let (spool, mut reader, _) = spool();
    spool.push(chunk(0));
    spool.finish(Err(Cut::Upstream));
    spool.finish(Ok(()));

    assert_eq!(drain(&mut reader), (vec![0], Some(Err(Cut::Upstream))));
    assert!(spool.reader().is_none());
}

#[test]
fn a_body_is_assembled_up_to_exactly_the_limit() {
    let (spool, _reader, _) = spool();
    (0..3).for_each(|number| spool.push(chunk(number)));
    let whole = [0, 1, 2, 3].map(chunk).concat();
    assert_eq!(spool.assemble(&chunk(3)).unwrap(), whole);

    spool.push(chunk(3));
    assert!(spool.assemble(&Bytes::from("x")).is_none());
    assert!(spool.reader().is_some());
    spool.push(Bytes::from("x"));
    assert!(spool.reader().is_none());
}

#[test]
fn a_reader_knows_how_much_is_left() {
    let (spool, mut reader, _) = spool();
    assert_eq!(reader.size_hint().exact(), None);
    spool.set_length(Some(2 * CHUNK as u64));
    for left in [CHUNK as u64, 0] {
        spool.push(chunk(0));
        drain(&mut reader);
        assert_eq!(reader.size_hint().exact(), Some(left));
        assert_eq!(reader.is_end_stream(), left == 0);
    }
}

#[test]
fn tiny_chunks_count_by_their_number() {
    let (spool, _reader, budget) = spool();
    (0..=budget.shares().largest_body / CHUNK_OVERHEAD).for_each(|_| spool.push(Bytes::from("x")));
    assert!(spool.reader().is_none());
}

#[tokio::test]
async fn without_readers_it_goes_on_only_to_be_stored() {
    let (spool, reader, _) = spool();
    drop(reader);
    assert!(spool.room(true, FOREVER).await);
    assert!(!spool.room(false, FOREVER).await);
    assert!(spool.reader().is_none());
}

#[tokio::test]
async fn past_its_limit_it_follows_the_fastest_reader_and_cuts_a_stalled_one() {
    let (spool, mut fast, budget) = spool();
    let mut stalled = spool.reader().unwrap();
    for number in 0..20 {
        assert!(spool.room(true, FOREVER).await);
        spool.push(chunk(number));
        assert!(budget.flights.get() <= 5 * cost(&chunk(0)));
        if number >= 4 {
            assert_eq!(spool.room(true, FOREVER).now_or_never(), None);
        }
        assert_eq!(drain(&mut fast), (vec![number], None));
    }
    assert_eq!(drain(&mut stalled), (vec![], Some(Err(Cut::Behind))));
}

#[tokio::test]
async fn readers_that_all_pause_are_left_behind_and_pin_nothing() {
    let (spool, mut paused, budget) = spool();
    (0..5).for_each(|number| spool.push(chunk(number)));

    assert!(!spool.room(true, Duration::from_millis(1)).await);

    assert_eq!(budget.flights.get(), 0);
    assert_eq!(drain(&mut paused), (vec![], Some(Err(Cut::Behind))));
}

#[test]
fn slow_readers_of_a_stored_body_read_that_and_hold_nothing_of_their_own() {
    let (spool, mut reader, budget) = spool();
    spool.push(chunk(0));
    assert_eq!(drain(&mut reader), (vec![0], None));
    spool.push(chunk(1));
    let whole = spool.assemble(&chunk(2)).unwrap();

    spool.finish_with(&whole);

    assert_eq!(budget.flights.get(), 0);
    let next = reader.frame().now_or_never().unwrap().unwrap().unwrap();
    assert_eq!(next.into_data().unwrap().as_ptr(), whole[CHUNK..].as_ptr());
    assert_eq!(drain(&mut reader), (vec![2], Some(Ok(()))));
    drop((spool, reader));
    assert_eq!(budget.flights.get(), 0);
}

#[tokio::test(start_paused = true)]
async fn when_memory_is_short_a_body_stays_whole_only_for_a_reader_who_keeps_up() {
    for keeps_up in [true, false] {
        let budget = budget(256 * MIB);
        budget.pinned.set(176 * MIB as i64);
        let (spool, mut reader) = Spool::new(budget);
        for number in 0..20 {
            spool.push(chunk(number));
            if keeps_up {
                drain(&mut reader);
            }
            let _ = tokio::time::timeout(2 * TRIAL, spool.room(true, FOREVER)).await;
        }
        assert_eq!(spool.assemble(&Bytes::new()).is_some(), keeps_up);
    }
}
