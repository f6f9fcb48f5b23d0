//! Putting tombstones in place of the values of eventual ranges that have expired.
//!
//! Each replica does that by itself. If it has missed a change of the deadline, the change wins over the tombstone.

use super::Core;

/// Takes one step. Returns whether another is due.
pub(super) fn step(core: &mut Core) -> bool {
    let Some(date) = core.date().filter(|&date| core.store.has_due(date) && core.is_current()) else {
        return false;
    };
    core.store.expire(date);
    core.store.has_due(date)
}
