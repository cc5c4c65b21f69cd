use futures_util::FutureExt;
use tokio::time::sleep;

use super::slow_readers::GRACE;
use super::*;

const MIB: u64 = 1 << 20;

fn budget() -> MemoryBudget {
    MemoryBudget::new(256 * MIB, &Registry::new())
}

fn are_cut<const N: usize>(stalls: &mut [Stall; N]) -> [bool; N] {
    stalls.each_mut().map(|it| it.now_or_never().is_some())
}

#[test]
fn buffers_come_out_of_the_store_until_they_are_freed() {
    let budget = budget();
    let charges = (budget.charge(MIB), budget.charge_response(2 * MIB));
    assert_eq!(budget.room(), budget.capacity() - 3 * MIB);
    drop(charges);
    assert_eq!(budget.room(), budget.capacity());
}

#[test]
fn popular_bodies_find_room_at_the_level_where_readers_are_cut() {
    let budget = budget();
    let mut held = budget.charge_response(128 * MIB);
    assert_eq!(budget.allowance(false), 32 * MIB);
    held.set(176 * MIB);
    assert_eq!(budget.allowance(false), ALWAYS_WHOLE);
    assert_eq!(budget.allowance(true), 12 * MIB);
}

#[tokio::test(start_paused = true)]
async fn the_slowest_are_cut_and_no_more_than_the_excess_calls_for() {
    let budget = budget();
    let mut stalls = [(); 8].map(|()| budget.stall());
    sleep(GRACE).await;
    stalls[0] = budget.stall();
    let _held = budget.charge_response(200 * MIB);

    budget.cut_slow_readers().await;

    let cut = [false, true, true, false, false, false, false, false];
    assert_eq!(are_cut(&mut stalls), cut);
}

#[tokio::test(start_paused = true)]
async fn nobody_is_cut_for_a_short_wait_or_for_memory_that_no_reader_holds() {
    let budget = budget();
    let mut stalls = [budget.stall()];
    let bodies = budget.charge_response(1000 * MIB);
    budget.cut_slow_readers().await;
    drop(bodies);

    let _polls = budget.charge(1000 * MIB);
    let mut cold_start = budget.charge_to_be_stored();
    budget.flights.set(200 * MIB as i64);
    cold_start.set(200 * MIB);
    sleep(GRACE).await;
    budget.cut_slow_readers().await;

    assert_eq!(are_cut(&mut stalls), [false]);
}

#[test]
fn only_a_crowd_of_streams_leaves_no_room_for_another() {
    let budget = budget();
    let _idle_connections = budget.charge(1000 * MIB);
    let crowd = budget.charge_one_of_many(64 * MIB);
    assert!(crowd.is_some() && budget.charge_one_of_many(1).is_none());
}

#[test]
fn the_store_gives_way_while_the_heap_is_too_large_if_the_heap_is_the_nodes() {
    let budget = budget();
    budget.note_resident(300 * MIB);
    assert_eq!(budget.room(), budget.capacity());

    budget.own_process();
    budget.note_resident(300 * MIB);
    assert_eq!(budget.room(), budget.capacity() - 36 * MIB);
    budget.note_resident(288 * MIB);
    assert_eq!(budget.room(), budget.capacity());
}

#[tokio::test(start_paused = true)]
async fn readers_are_cut_sooner_while_the_heap_is_too_large() {
    let budget = budget();
    budget.own_process();
    let (mut stalls, _held) = ([budget.stall()], budget.charge_response(100 * MIB));
    sleep(GRACE).await;
    assert!(!budget.shed());

    budget.note_resident(320 * MIB);

    assert!(budget.shed());
    assert_eq!(are_cut(&mut stalls), [true]);
}
