//! When a row's key expires.

/// The field or column with Unix milliseconds.
pub(crate) const EXPIRES_AT: &str = "expires_at_ms";
/// The one with seconds from now, which counts only in a row without the first.
pub(super) const TTL: &str = "ttl";
/// Some 32 years. More is likelier to be a date.
const MAX_TTL_SECONDS: f64 = 1e9;
/// Up to here a float has every whole number.
const MAX_EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// In milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Deadline {
    At(u64),
    After(u64),
}

impl Deadline {
    /// From what a row has under [`EXPIRES_AT`] and [`TTL`].
    pub(super) fn read(expires_at: Option<&str>, ttl: Option<&str>) -> Result<Option<Self>, String> {
        let is_given = |typed: &&str| !typed.is_empty() && !typed.eq_ignore_ascii_case("null");
        match [expires_at, ttl].map(|typed| typed.map(|it| it.trim().trim_matches('"')).filter(is_given)) {
            [Some(millis), _] => Self::at(millis).map(Some),
            [None, Some(seconds)] => Self::after(seconds),
            [None, None] => Ok(None),
        }
    }

    /// Data frames write a whole number as a float if its column has gaps.
    fn at(typed: &str) -> Result<Self, String> {
        let as_float = || typed.parse::<f64>().ok().filter(|it| it.fract() == 0.0 && *it <= MAX_EXACT);
        match typed.parse::<i64>().ok().or_else(|| as_float().map(|millis| millis as i64)) {
            Some(millis @ 1..) => Ok(Self::At(millis.unsigned_abs())),
            _ => Err(format!(
                "`{EXPIRES_AT}` must be null or empty, or Unix milliseconds as a whole number from 1 to {}",
                i64::MAX
            )),
        }
    }

    /// Redis says -1 for a key that never expires.
    fn after(typed: &str) -> Result<Option<Self>, String> {
        match typed.parse::<f64>() {
            Ok(-1.0) => Ok(None),
            Ok(seconds) if seconds > 0.0 && seconds < MAX_TTL_SECONDS => {
                Ok(Some(Self::After((seconds * 1000.0).ceil() as u64)))
            }
            _ => Err(format!(
                "`{TTL}` must be null, empty or -1, or the seconds left, above 0 and below {MAX_TTL_SECONDS}. A date \
                 goes in `{EXPIRES_AT}`. To leave `{TTL}` unused, name the values with --value-column"
            )),
        }
    }
}
