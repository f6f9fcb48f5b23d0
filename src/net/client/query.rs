//! The commands that reach the data or the node, and how they are written.

use super::arguments::{Fault, Timing, integer, key, syntax_error, word, wrong_count};
use super::pattern::Pattern;
use super::reply::Reply;
use super::update::{self, Atomic, Options, Write};
use crate::key::{Bytes, Key, MAX_KEY_LEN, Range};
use crate::net::home::Remainder;
use crate::net::status::Bounds;
use crate::peer::Expiry;
use crate::routing::PeerId;
use crate::rules::RuleFile;
use crate::store::Direction;

const SCAN_COUNT: usize = 100;
const MAX_OVERRIDES: usize = 256;

pub(super) enum Query {
    Get(Key),
    /// The bytes from one place to another, which count from the end if they are negative.
    GetPart(Key, i64, i64),
    GetAndExpire(Key, Expiry),
    Set(Key, Bytes, Expiry),
    Expire(Key, Expiry),
    Update(Box<Atomic>),
    Persist(Key),
    Describe(Key, Trait),
    GetMany(Vec<Key>),
    SetMany(Vec<(Key, Bytes)>),
    Delete(Vec<Key>),
    Exists(Vec<Key>),

    /// With no pattern, nothing matches.
    Scan {
        cursor: u64,
        pattern: Option<Pattern>,
        count: usize,
    },
    Keys(Pattern),
    RandomKey,
    Range(Selection),
    /// One page of it, for the `pgrid` command.
    Page(Selection),
    /// In these two, `None` is an empty range.
    Count(Option<Range>),
    DeleteRange(Option<Range>),
    Flush,

    /// Those in force, and the earlier ones.
    Rules,
    ApplyRules(RuleFile),
    AcceptLoss(Vec<Bounds>),
    Remove(PeerId),
    /// With the names of sections.
    Info(Vec<String>),
    Time,
    Status,
    Cluster,
    Explain(Key),
    Leave(Remainder),
    Stay,
}

/// What a command tells of a key without its value.
#[derive(Clone, Copy)]
pub(super) enum Trait {
    Type,
    Len,
    Deadline(Timing),
}

/// Which keys are wanted, and how.
pub(super) struct Selection {
    /// `None` if it is empty.
    pub range: Option<Range>,
    pub limit: usize,
    pub direction: Direction,
    pub keys_only: bool,
    /// The range is of positions, so keys may be hashed.
    pub in_any_order: bool,
    /// It takes what there is of a lost range.
    pub salvages: bool,
}

impl Query {
    /// What the metrics call it, together with the commands that are other ways to write it. `None` for an operator's.
    pub(super) fn command(&self) -> Option<&'static str> {
        Some(match self {
            Self::Get(_) => "get",
            Self::GetPart(..) => "getrange",
            Self::GetAndExpire(..) => "getex",
            Self::Set(..) => "set",
            Self::Expire(..) => "expire",
            Self::Update(atomic) => atomic.command,
            Self::Persist(_) => "persist",
            Self::Describe(_, Trait::Type) => "type",
            Self::Describe(_, Trait::Len) => "strlen",
            Self::Describe(_, Trait::Deadline(_)) => "ttl",
            Self::GetMany(_) => "mget",
            Self::SetMany(_) => "mset",
            Self::Delete(_) => "del",
            Self::Exists(_) => "exists",
            Self::Scan { .. } => "scan",
            Self::Keys(_) => "keys",
            Self::RandomKey => "randomkey",
            Self::Range(_) | Self::Page(..) => "range",
            Self::Count(_) => "countrange",
            Self::DeleteRange(_) => "delrange",
            Self::Flush => "flushall",
            Self::Info(_) | Self::Time | Self::Status | Self::Cluster | Self::Explain(_) | Self::Rules => {
                return None;
            }
            Self::ApplyRules(_) | Self::AcceptLoss(_) | Self::Remove(_) => return None,
            Self::Leave(_) | Self::Stay => return None,
        })
    }

    /// `None` if `name` is not a query.
    pub(super) fn parse(name: &str, arguments: &[Bytes]) -> Result<Option<Self>, Fault> {
        let keys = || arguments.iter().map(key).collect::<Result<Vec<Key>, Fault>>();
        Ok(Some(match (name, arguments) {
            ("GET" | "GETEX", [only]) => Self::Get(key(only)?),
            ("GETEX", [first, options @ ..]) => {
                Self::GetAndExpire(key(first)?, Options::parse(options, name)?.expiry)
            }
            ("GETRANGE", [first, from, to]) => Self::GetPart(key(first)?, integer(from)?, integer(to)?),
            ("SETEX" | "PSETEX", [first, time, value]) if let Some(timing) = Timing::of(name) => {
                Self::Set(key(first)?, value.clone(), timing.expiry(time, 1, name)?)
            }
            ("TTL" | "PTTL" | "EXPIRETIME" | "PEXPIRETIME", [only])
                if let Some(timing) = Timing::of(name) =>
            {
                Self::Describe(key(only)?, Trait::Deadline(timing))
            }
            ("PERSIST", [only]) => Self::Persist(key(only)?),
            ("TYPE", [only]) => Self::Describe(key(only)?, Trait::Type),
            ("STRLEN", [only]) => Self::Describe(key(only)?, Trait::Len),
            ("MGET", [_, ..]) => Self::GetMany(keys()?),
            ("DEL" | "UNLINK", [_, ..]) => Self::Delete(keys()?),
            ("EXISTS" | "TOUCH", [_, ..]) => Self::Exists(keys()?),
            ("MSET", [_, _, ..]) => {
                let (pairs, []) = arguments.as_chunks() else { return Err(wrong_count(name).into()) };
                let pairs = pairs.iter().map(|[first, value]| Ok((key(first)?, value.clone())));
                Self::SetMany(pairs.collect::<Result<_, Fault>>()?)
            }

            ("SCAN", [cursor, options @ ..]) => scan(cursor, options)?,
            ("KEYS", [glob]) => Self::Keys(Pattern::new(glob)?),
            ("RANDOMKEY", []) => Self::RandomKey,
            ("DBSIZE", []) => Self::Count(Some(Range::all())),
            ("FLUSHDB" | "FLUSHALL", []) => Self::Flush,
            ("FLUSHDB" | "FLUSHALL", [mode]) if ["SYNC", "ASYNC"].contains(&&*word(mode)) => Self::Flush,
            ("FLUSHDB" | "FLUSHALL", _) => return Err(syntax_error().into()),
            ("RANGE", [start, end, options @ ..]) => {
                Self::Range(Selection::parse(start, end, options, name)?)
            }
            ("COUNTRANGE", [start, end]) => Self::Count(between(start, end)),
            ("DELRANGE", [start, end]) => Self::DeleteRange(between(start, end)),
            ("DELPREFIX", [prefix]) => Self::DeleteRange(Some(Range::prefix(prefix))),
            ("INFO", _) => Self::Info(arguments.iter().map(word).collect()),
            ("TIME", []) => Self::Time,
            (
                "GET" | "GETEX" | "GETRANGE" | "SETEX" | "PSETEX" | "TTL" | "PTTL" | "EXPIRETIME"
                | "PEXPIRETIME" | "PERSIST" | "TYPE" | "STRLEN" | "MGET" | "DEL" | "UNLINK" | "EXISTS"
                | "TOUCH" | "MSET" | "SCAN" | "KEYS" | "RANDOMKEY" | "DBSIZE" | "RANGE" | "COUNTRANGE"
                | "DELRANGE" | "DELPREFIX" | "TIME",
                _,
            ) => return Err(Fault::Refused(wrong_count(name))),
            _ if let Some(write) = update::parse(name, arguments)? => match write {
                Write::Set(key, value, expiry) => Self::Set(key, value, expiry),
                Write::Expire(key, expiry) => Self::Expire(key, expiry),
                Write::Atomic(atomic) => Self::Update(atomic),
            },
            _ => return Ok(Self::parse_own(name, arguments)?),
        }))
    }

    /// What the `pgrid` command sends.
    fn parse_own(name: &str, arguments: &[Bytes]) -> Result<Option<Self>, Reply> {
        Ok(Some(match (name, arguments) {
            ("PGRID.ROWS", [start, end, options @ ..]) => {
                Self::Page(Selection::parse(start, end, options, name)?)
            }
            ("PGRID.RULES", []) => Self::Rules,
            ("PGRID.RULES", [name, text, overrides @ ..]) => {
                Self::ApplyRules(rule_file(name, text, overrides)?)
            }
            ("PGRID.ACCEPT-LOSS", [ranges]) => serde_json::from_slice(ranges)
                .map(Self::AcceptLoss)
                .map_err(|_| Reply::error("expected a JSON list of ranges, as in a status"))?,
            ("PGRID.REMOVE", [node]) => {
                let id = str::from_utf8(node).ok().and_then(|id| id.parse().ok());
                Self::Remove(PeerId(id.ok_or_else(|| Reply::error("expected a node's id, as in a status"))?))
            }
            ("PGRID.STATUS", []) => Self::Status,
            ("PGRID.CLUSTER", []) => Self::Cluster,
            ("PGRID.EXPLAIN", [key]) if key.len() <= MAX_KEY_LEN => Self::Explain(key.clone()),
            ("PGRID.EXPLAIN", [_]) => {
                return Err(Reply::error(format!("a key may have {MAX_KEY_LEN} bytes at most")));
            }
            ("PGRID.LEAVE", []) => Self::Leave(Remainder::Replicas),
            ("PGRID.LEAVE", [option]) if word(option) == "FORCE" => Self::Leave(Remainder::One),
            ("PGRID.STAY", []) => Self::Stay,
            _ => return Ok(None),
        }))
    }
}

impl Selection {
    fn of(start: &Key, end: &Key) -> Self {
        let (range, limit, direction) = (between(start, end), usize::MAX, Direction::Forward);
        Self { range, limit, direction, keys_only: false, in_any_order: false, salvages: false }
    }

    fn parse(start: &Key, end: &Key, options: &[Bytes], command: &str) -> Result<Self, Reply> {
        let (mut selection, mut options) = (Self::of(start, end), options.iter());
        let misuse = || Reply::error("syntax error; it is RANGE start end [REV] [NOVALUES] [LIMIT n]");
        while let Some(option) = options.next() {
            match (&*word(option), command) {
                ("REV", _) => selection.direction = Direction::Backward,
                ("NOVALUES", _) => selection.keys_only = true,
                ("LIMIT", _) => {
                    let limit = unsigned(options.next().ok_or_else(misuse)?);
                    selection.limit = limit.ok_or_else(|| Reply::error("LIMIT must be 0 or more"))?;
                }
                ("ANYORDER", "PGRID.ROWS") => selection.in_any_order = true,
                ("PARTIAL", "PGRID.ROWS") => selection.salvages = true,
                _ => return Err(misuse()),
            }
        }
        Ok(selection)
    }
}

/// An empty `end` is open.
fn between(start: &Key, end: &Key) -> Option<Range> {
    Range::new(start.clone(), (!end.is_empty()).then(|| end.clone()))
}

fn scan(cursor: &Bytes, options: &[Bytes]) -> Result<Query, Reply> {
    let cursor = unsigned(cursor).ok_or_else(|| Reply::error("invalid cursor"))?;
    let (mut glob, mut count, mut wants_strings) = (&b"*"[..], SCAN_COUNT, true);
    for option in options.chunks(2) {
        match (&*word(&option[0]), option.get(1)) {
            ("MATCH", Some(pattern)) => glob = pattern,
            ("COUNT", Some(hint)) if let Ok(hint @ 1..) = usize::try_from(integer(hint)?) => count = hint,
            ("TYPE", Some(kind)) => wants_strings = word(kind) == "STRING",
            _ => {
                return Err(Reply::error(
                    "syntax error; it is SCAN cursor [MATCH pattern] [COUNT n] [TYPE string]",
                ));
            }
        }
    }
    Ok(Query::Scan { cursor, pattern: wants_strings.then(|| Pattern::new(glob)).transpose()?, count })
}

fn rule_file(name: &Bytes, text: &Bytes, overrides: &[Bytes]) -> Result<RuleFile, Reply> {
    let is_short = |word: &Bytes| word.len() <= MAX_KEY_LEN;
    if !overrides.len().is_multiple_of(2)
        || overrides.len() > 2 * MAX_OVERRIDES
        || !overrides.iter().chain([name]).all(is_short)
    {
        return Err(Reply::error(format!(
            "it is PGRID.RULES name text [parameter value]..., with {MAX_OVERRIDES} parameters at most"
        )));
    }
    let string =
        |bytes: &Bytes| String::from_utf8(bytes.to_vec()).map_err(|_| Reply::error("rules must be UTF-8"));
    let overrides = overrides.chunks(2).map(|pair| Ok((string(&pair[0])?, string(&pair[1])?)));
    Ok(RuleFile {
        name: string(name)?,
        text: string(text)?,
        overrides: overrides.collect::<Result<_, Reply>>()?,
    })
}

fn unsigned<T: std::str::FromStr>(argument: &[u8]) -> Option<T> {
    str::from_utf8(argument).ok()?.parse().ok()
}
