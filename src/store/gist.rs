//! What the index knows of a set of entries.

use std::ops::{AddAssign, SubAssign};

use super::{Deadlines, Head, Summary};
use crate::key::Key;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Gist {
    pub summary: Summary,
    pub deadlines: Deadlines,
}

impl Gist {
    pub(super) fn of(key: &Key, head: &Head) -> Self {
        Self { summary: Summary::of(key, head), deadlines: Deadlines::of(head.deadline()) }
    }
}

impl AddAssign for Gist {
    fn add_assign(&mut self, other: Self) {
        self.summary += other.summary;
        self.deadlines += other.deadlines;
    }
}

impl SubAssign for Gist {
    fn sub_assign(&mut self, other: Self) {
        self.summary -= other.summary;
        self.deadlines.deduct(other.deadlines);
    }
}
