//! Divides a limited number of places among the classes.

/// Reorders `objects`, which come most deserving first, so that the classes take turns. Wherever
/// the result is cut off, each class has an equal share, or else all that it wants.
pub(super) fn in_turns<T>(objects: Vec<T>, class_of: impl Fn(&T) -> usize) -> Vec<T> {
    let mut taken = Vec::new();
    let with_turn = |object: T| {
        let class = class_of(&object);
        taken.resize(taken.len().max(class + 1), 0_usize);
        taken[class] += 1;
        (taken[class], object)
    };
    let mut turns = Vec::from_iter(objects.into_iter().map(with_turn));
    turns.sort_by_key(|(turn, _)| *turn);
    turns.into_iter().map(|(_, object)| object).collect()
}
