//! Lays newer entries over older ones, as both are read in order.

use std::cmp::Ordering;

use crate::Direction;

/// The entries of both, in which a newer one replaces the older of the same key, and `None` hides it.
pub(crate) fn overlay<K: Ord, V, E>(
    older: impl Iterator<Item = Result<(K, V), E>>,
    newer: impl Iterator<Item = (K, Option<V>)>,
    direction: Direction,
) -> impl Iterator<Item = Result<(K, V), E>> {
    let (mut older, mut newer) = (older.peekable(), newer.peekable());
    std::iter::from_fn(move || {
        loop {
            let order = match (older.peek(), newer.peek()) {
                (Some(Ok((old, _))), Some((new, _))) if direction == Direction::Ascending => old.cmp(new),
                (Some(Ok((old, _))), Some((new, _))) => old.cmp(new).reverse(),
                (None, Some(_)) => Ordering::Greater,
                (Some(_), _) | (None, None) => Ordering::Less,
            };
            if order == Ordering::Less {
                return older.next();
            }
            if order == Ordering::Equal {
                older.next();
            }
            if let (key, Some(value)) = newer.next()? {
                return Some(Ok((key, value)));
            }
        }
    })
}
