//! A figure that we measured, beside the one that it is compared with.

use std::fmt;

use serde::{Serialize, Serializer};

use super::size::Size;
use crate::lab::chart::Chart;
use crate::lab::document::Table;
use crate::lab::figures::{fixed, number};

/// Its name, and what runs it.
pub(crate) type Experiment = (&'static str, fn(Size) -> Findings);

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Claim {
    pub paper: &'static str,
    pub claim: String,
    /// The figure to compare with, whatever its source.
    pub published: f64,
    pub source: Source,
    pub measured: f64,
    pub method: Method,
    pub holds: bool,
    pub tolerance: Tolerance,
    /// What the default strategy gives in the same experiment.
    pub default: Option<f64>,
    /// What a reader must know of the figure or the method, beyond the wording.
    pub remark: Option<String>,
    /// If the claim does not hold, what further runs say of the cause.
    pub reason: Option<String>,
}

/// Where the figure to compare with comes from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Source {
    /// The paper prints it, or states it as a bound or a direction.
    Paper,
    /// Another run of ours gave it, or we chose it.
    Ours,
}

/// How our figure was found.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Method {
    /// Peers ran, and exchanged messages.
    Actors,
    /// The functions that peers decide with were called, with no overlay.
    Formula,
}

/// How our figure must lie to the published one.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Tolerance {
    AtMost,
    AtLeast,
    /// This share of it, either way.
    Within(f64),
    /// No more than this share above it.
    UpTo(f64),
    /// No more than this share of it, where doing nothing would pass the whole.
    AtMostShare(f64),
}

#[derive(Default)]
pub(crate) struct Findings {
    pub claims: Vec<Claim>,
    pub charts: Vec<Chart>,
}

impl Findings {
    /// Adds a claim against the paper's figure.
    pub(super) fn claim(
        &mut self,
        claim: impl Into<String>,
        tolerance: Tolerance,
        published: f64,
        measured: f64,
    ) -> &mut Claim {
        let holds = match tolerance {
            Tolerance::AtMost => measured <= published,
            Tolerance::AtLeast => measured >= published,
            Tolerance::Within(share) => (measured - published).abs() <= share * published,
            Tolerance::UpTo(share) => measured <= (1.0 + share) * published,
            Tolerance::AtMostShare(share) => measured <= share * published,
        };
        self.claims.push_mut(Claim {
            paper: "",
            claim: claim.into(),
            published,
            source: Source::Paper,
            measured,
            method: Method::Actors,
            holds,
            tolerance,
            default: None,
            remark: None,
            reason: None,
        })
    }

    /// Adds a claim against a figure of ours.
    pub(super) fn compare(
        &mut self,
        claim: impl Into<String>,
        tolerance: Tolerance,
        ours: f64,
        measured: f64,
    ) -> &mut Claim {
        let claim = self.claim(claim, tolerance, ours, measured);
        claim.source = Source::Ours;
        claim
    }

    /// Marks every claim so far.
    pub(super) fn all_by_formula(&mut self) {
        self.claims.iter_mut().for_each(|claim| claim.method = Method::Formula);
    }

    /// The claims as rows under a header, and the footnotes that the rows refer to.
    pub(crate) fn table(&self) -> (Table, Vec<String>) {
        let has_default = self.claims.iter().any(|claim| claim.default.is_some());
        let header =
            ["Claim", "Against", "Source", "Measured", "Method", "Tolerance", "Holds", "Default strategy"];
        let (mut rows, mut notes) = (vec![header.map(str::to_owned)], Vec::<&str>::new());
        for claim in &self.claims {
            let [remark, reason] = [claim.remark.as_deref(), claim.reason.as_deref()].map(|note| {
                let Some(note) = note else { return String::new() };
                notes.extend((!notes.contains(&note)).then_some(note));
                format!(" ({})", 1 + notes.iter().take_while(|&&earlier| earlier != note).count())
            });
            rows.push([
                format!("{}{remark}", claim.claim),
                fixed(claim.published, 3),
                claim.source.name().to_owned(),
                fixed(claim.measured, 3),
                claim.method.name().to_owned(),
                claim.tolerance.to_string(),
                if claim.holds { "yes".to_owned() } else { format!("NO{reason}") },
                claim.default.map(|figure| fixed(figure, 3)).unwrap_or_default(),
            ]);
        }
        let columns = header.len() - usize::from(!has_default);
        let notes = (1..).zip(notes).map(|(nth, note)| format!("({nth}) {note}"));
        (rows.into_iter().map(|row| row[..columns].to_vec()).collect(), notes.collect())
    }
}

impl Claim {
    pub(super) fn beside_default(&mut self, figure: f64) -> &mut Self {
        self.default = Some(figure);
        self
    }

    pub(super) fn remark(&mut self, remark: impl Into<String>) -> &mut Self {
        self.remark = Some(remark.into());
        self
    }

    /// If the claim does not hold, has `find_cause` do the runs that show why.
    pub(super) fn follow_up(&mut self, size: Size, find_cause: impl FnOnce() -> String) -> &mut Self {
        self.reason = (!self.holds && size.follows_up).then(find_cause);
        self
    }
}

impl Source {
    pub(super) fn name(self) -> &'static str {
        if self == Self::Paper { "paper" } else { "ours" }
    }
}

impl Method {
    pub(super) fn name(self) -> &'static str {
        if self == Self::Actors { "actors" } else { "formula" }
    }
}

impl fmt::Display for Tolerance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::AtMost => f.write_str("at most"),
            Self::AtLeast => f.write_str("at least"),
            Self::Within(..=1e-6) => f.write_str("exactly"),
            Self::Within(share) => write!(f, "±{}%", number(100.0 * share)),
            Self::UpTo(share) => write!(f, "up to +{}%", number(100.0 * share)),
            Self::AtMostShare(share) => write!(f, "at most {}% of it", number(100.0 * share)),
        }
    }
}

impl Serialize for Tolerance {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[test]
fn a_figure_outside_its_tolerance_or_not_a_number_fails() {
    use Tolerance::*;
    let verdicts = |measured| {
        [AtMost, AtLeast, Within(0.1), UpTo(0.3), AtMostShare(0.5)]
            .map(|tolerance| Findings::default().claim("", tolerance, 10.0, measured).holds)
    };
    assert_eq!(verdicts(5.0), [true, false, false, true, true]);
    assert_eq!(verdicts(8.0), [true, false, false, true, false]);
    assert_eq!(verdicts(10.5), [false, true, true, true, false]);
    assert_eq!(verdicts(14.0), [false, true, false, false, false]);
    assert_eq!(verdicts(f64::NAN), [false; 5]);
}
