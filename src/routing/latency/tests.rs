use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Nodes at so many milliseconds along a line, with no demand yet.
fn line(places: &[u64], capacity: f64) -> Vec<Survey<usize>> {
    let survey = |(node, place): (usize, &u64)| {
        let mut survey = Survey::new(format!("node-{node}"), capacity);
        for (peer, other) in places.iter().enumerate() {
            survey.set_round_trip(format!("node-{peer}"), ms(place.abs_diff(*other)));
        }
        survey
    };
    places.iter().enumerate().map(survey).collect()
}

fn ask_everywhere(surveys: &mut [Survey<usize>], object: usize, rate: f64) {
    for survey in surveys {
        survey.set_demand(object, ms(20), rate);
    }
}

fn bound(object: usize) -> u64 {
    [0, 20, 60][object % 3]
}

const OBJECTS: usize = 9;

/// The nodes' places, and their surveys. Demand may be far above capacity.
fn clusters() -> impl Strategy<Value = (Vec<u64>, Vec<Survey<usize>>)> {
    let rates = prop::collection::vec(prop_oneof![Just(0.0), 0.0..30.0], OBJECTS);
    (prop::collection::vec((0..100u64, rates), 1..10), 0.0..150.0).prop_map(|(nodes, capacity)| {
        let places: Vec<u64> = nodes.iter().map(|node| node.0).collect();
        let mut surveys = line(&places, capacity);
        for (survey, (_, rates)) in surveys.iter_mut().zip(nodes) {
            for (object, rate) in rates.into_iter().enumerate() {
                survey.set_demand(object, ms(bound(object)), rate);
            }
        }
        (places, surveys)
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_nearer_holder_is_preferred_unless_that_overloads_it((places, surveys) in clusters()) {
        let before = Plan::new(&surveys);
        let mut plan = before.clone();
        plan.prefer_nearest();
        let mut roomy = line(&places, 1e6);
        ask_everywhere(&mut roomy, 0, 1.0);
        let mut roomy = Plan::new(&roomy);
        roomy.prefer_nearest();
        for (node, survey) in surveys.iter().enumerate() {
            prop_assert!(plan.load(node) <= before.load(node).max(survey.capacity) + 1e-6);
            let away = |holder: usize| places[node].abs_diff(places[holder]);
            for object in 0..OBJECTS {
                let holders = plan.holders_within_bound(node, &object);
                prop_assert_eq!(holders.first().copied(), plan.source(node, &object));
                prop_assert!(holders.iter().all(|&holder| away(holder) <= bound(object)));
            }
            let nearest = roomy.holders(node, &0)[0];
            prop_assert_eq!(roomy.source(node, &0).map(away), Some(away(nearest)));
        }
    }

    #[test]
    fn every_node_has_a_holder_within_the_bound((places, surveys) in clusters(), adjust: bool) {
        let mut plan = Plan::new(&surveys);
        if adjust {
            plan.adjust(&surveys, 0.5);
        }
        let mut loads = vec![0.0; places.len()];
        for (node, survey) in surveys.iter().enumerate() {
            for object in 0..OBJECTS {
                let source = plan.source(node, &object).unwrap();
                let nearest = plan.holders(node, &object)[0];
                let distance = |holder: usize| places[node].abs_diff(places[holder]);
                prop_assert!(distance(nearest) <= distance(source) && distance(source) <= bound(object));
                prop_assert!(plan.held_by(source).any(|&held| held == object));
                loads[source] += survey.rate(&object);
            }
        }
        for (node, load) in loads.iter().enumerate() {
            prop_assert!((plan.load(node) - load).abs() < 1e-6);
        }
    }

    #[test]
    fn the_order_of_the_surveys_does_not_matter((_, surveys) in clusters()) {
        let mut turned = surveys.clone();
        turned.rotate_left(1);
        let held = |surveys: &[Survey<usize>]| -> BTreeMap<String, Vec<usize>> {
            let mut plan = Plan::new(surveys);
            plan.adjust(surveys, 1.0);
            let held = |node: usize| (surveys[node].name.clone(), plan.held_by(node).copied().collect());
            (0..surveys.len()).map(held).collect()
        };
        prop_assert_eq!(held(&surveys), held(&turned));
    }
}

#[test]
fn each_site_holds_one_copy_while_capacity_allows() {
    let mut surveys = line(&[0, 1, 2, 100, 101, 102, 200], 100.0);
    ask_everywhere(&mut surveys, 0, 10.0);
    let plan = Plan::new(&surveys);
    assert_eq!(plan.holders(0, &0).len(), 3);
    assert_eq!((plan.source(0, &1), plan.holders(0, &1)), (None, vec![]));
}

#[test]
fn an_object_too_hot_for_one_node_gets_more_holders() {
    let mut surveys = line(&[0; 6], 100.0);
    ask_everywhere(&mut surveys, 0, 45.0);
    let plan = Plan::new(&surveys);
    assert_eq!(plan.holders(0, &0).len(), 3);
    assert!((0..6).all(|node| plan.load(node) <= 100.0));
}

#[test]
fn after_a_flash_the_holder_pushes_until_nobody_is_overloaded() {
    let mut surveys = line(&[0; 8], 100.0);
    ask_everywhere(&mut surveys, 0, 1.0);
    let mut plan = Plan::new(&surveys);
    assert_eq!(plan.adjust(&surveys, 1.0), 0);
    ask_everywhere(&mut surveys, 0, 40.0);
    let added = plan.adjust(&surveys, 1.0);
    assert_eq!(plan.holders(0, &0).len(), 1 + added);
    assert!(added < 7, "every node holds it");
    assert!((0..8).all(|node| plan.load(node) <= 100.0));
}

#[test]
fn a_survey_is_outdated_only_by_a_change_that_matters() {
    let survey = |round_trip, rate| {
        let mut survey = Survey::new("here", 1_000.0);
        survey.set_round_trip("there", ms(round_trip));
        survey.set_demand(0, ms(50), rate);
        survey
    };
    let outdated = |old: (u64, f64), new: (u64, f64)| {
        survey(old.0, old.1).is_outdated_by(&survey(new.0, new.1))
    };
    assert!(!outdated((1, 1.0), (5, 40.0)) && !outdated((100, 400.0), (120, 500.0)));
    assert!(outdated((100, 400.0), (140, 400.0)) && outdated((100, 400.0), (100, 200.0)));
    assert!(outdated((49, 1.0), (51, 1.0)) && !outdated((51, 1.0), (49, 1.0)));

    let (mut more_objects, mut more_peers) = (survey(1, 1.0), survey(1, 1.0));
    more_objects.set_demand(1, ms(50), 0.0);
    more_peers.set_round_trip("elsewhere", ms(1));
    assert!(
        survey(1, 1.0).is_outdated_by(&more_objects) && survey(1, 1.0).is_outdated_by(&more_peers)
    );
}

/// If this fails, nodes of two versions no longer agree on a plan.
#[test]
fn the_plan_gives_the_recorded_answers() {
    let mut surveys = line(&[0, 10, 20, 30, 40], 100.0);
    for object in 0..6 {
        ask_everywhere(&mut surveys, object, 30.0 / (object + 1) as f64);
    }
    let plan = Plan::new(&surveys);
    let sources = (0..30).map(|pair| plan.source(pair % 5, &(pair / 5)).unwrap().to_string());
    assert_eq!(
        sources.collect::<String>(),
        "000442222203232111141144401244"
    );
}
