//! One compiled rule.

use std::sync::Arc;

use super::explain::Explanation;
use super::expression::Expression;
use super::scene::Scene;
use super::source::Source;
use super::turn::Selection;

pub(super) struct Rule {
    pub condition: Option<Expression>,
    /// The parts of `condition` that are the same for every range.
    pub guards: Vec<Expression>,
    pub action: usize,
    pub arguments: Vec<Expression>,
    pub selection: Selection,
    /// Its condition is about a range, and its action places copies or the lead. While that holds, something is amiss.
    pub is_demand: bool,
    pub explanation: Explanation,
    /// Its own name, or else its action's.
    pub name: String,
    /// What it says on one line, whatever its layout was.
    pub gist: String,
    /// The file that last changed it, and where it starts there.
    pub place: (Arc<Source>, usize),
}

impl Rule {
    /// Whether its condition may hold for some range.
    pub(super) fn may_hold(&self, scene: &mut Scene<'_>) -> bool {
        self.guards.iter().all(|guard| guard.evaluate(scene) != 0.0)
    }

    /// Returns whether `condition` holds, which is its own or stands for that. If so, gives the scene its arguments.
    #[inline]
    pub(super) fn prepare(&self, condition: Option<&Expression>, scene: &mut Scene<'_>) -> bool {
        if condition.is_some_and(|condition| condition.evaluate(scene) == 0.0) {
            return false;
        }
        for (slot, argument) in self.arguments.iter().enumerate() {
            scene.arguments[slot] = argument.evaluate(scene);
        }
        true
    }
}
