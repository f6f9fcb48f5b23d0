//! What a request asks for, checked before any of it is done.

use std::str::FromStr;

use super::pattern::Pattern;
use super::reply::Reply;
use crate::key::{Bytes, Key, MAX_KEY_LEN};
use crate::net::status::Bounds;
use crate::peer::QueryError;
use crate::routing::PeerId;
use crate::rules::RuleFile;

pub(super) const MAX_RANGE_KEYS: usize = 1_000_000;
const SCAN_COUNT: usize = 100;
const MAX_OVERRIDES: usize = 256;

pub(super) enum Command {
    Data(Query),
    /// The answer, which needs no work.
    Answered(Reply),
    Auth(Bytes),
    Hello {
        version: Option<u8>,
        password: Option<Bytes>,
    },
    Multi,
    /// `EXEC` or `DISCARD`.
    EndMulti,
    /// The last reply on this connection.
    Quit(Reply),
}

pub(super) enum Query {
    Get(Key),
    Set(Key, Bytes),
    GetMany(Vec<Key>),
    SetMany(Vec<(Key, Bytes)>),
    Delete(Vec<Key>),
    Exists(Vec<Key>),
    Scan {
        cursor: u64,
        pattern: Pattern,
        count: usize,
    },
    Range {
        start: Key,
        end: Option<Key>,
        limit: Option<usize>,
    },
    /// One page from a position on. With an end, even an open one, it must be in key order.
    Page {
        from: Key,
        end: Option<Key>,
    },
    /// The same over all keys, with what there is of a lost range.
    Salvage(Key),
    ApplyRules(RuleFile),
    AcceptLoss(Vec<Bounds>),
    Remove(PeerId),
    Info,
    Status,
    Cluster,
    Leave,
}

impl Command {
    pub(super) fn parse(request: &[Bytes]) -> Self {
        let Some((name, arguments)) = request.split_first() else {
            return Self::Answered(Reply::error("empty request"));
        };
        let name = word(name);
        let command = Query::parse(&name, arguments).map(|query| query.map(Self::Data));
        command.unwrap_or_else(|| Self::parse_other(&name, arguments)).unwrap_or_else(Self::Answered)
    }

    /// What stock clients send as they connect, and what cannot be honoured.
    fn parse_other(name: &str, arguments: &[Bytes]) -> Result<Self, Reply> {
        let subcommand = arguments.first().map(word).unwrap_or_default();
        Ok(Self::Answered(match (name, arguments) {
            ("AUTH", [password]) => return Ok(Self::Auth(password.clone())),
            ("AUTH", [user, password]) => return default_user(user).map(|()| Self::Auth(password.clone())),
            ("HELLO", _) => return hello(arguments),
            ("MULTI", _) => return Ok(Self::Multi),
            ("EXEC" | "DISCARD", _) => return Ok(Self::EndMulti),
            ("QUIT", _) => return Ok(Self::Quit(Reply::OK)),
            ("PING", []) => Reply::Simple("PONG"),
            ("PING" | "ECHO", [message]) => Reply::Bulk(message.clone()),
            ("SELECT", [_]) if subcommand == "0" => Reply::OK,
            ("SELECT", [_]) => Reply::error("DB index is out of range; pgrid has only database 0"),
            ("CLIENT", [_, _, ..]) if ["SETINFO", "SETNAME"].contains(&&*subcommand) => Reply::OK,
            ("COMMAND", []) => Reply::Array(Vec::new()),
            ("CONFIG", [_, setting]) if subcommand == "GET" => Reply::Map(match &*word(setting) {
                "SAVE" => vec![("save", Reply::text(""))],
                "APPENDONLY" => vec![("appendonly", Reply::text("yes"))],
                _ => Vec::new(),
            }),
            ("AUTH" | "PING" | "ECHO" | "SELECT", _) => wrong_count(name),
            (
                "SETNX" | "MSETNX" | "GETSET" | "GETDEL" | "INCR" | "INCRBY" | "DECR" | "DECRBY" | "APPEND"
                | "WATCH",
                _,
            ) => Reply::error(format!("{name} is not supported: pgrid has no atomic read and write")),
            ("SETEX" | "PSETEX" | "EXPIRE" | "PEXPIRE" | "EXPIREAT" | "PEXPIREAT" | "GETEX", _) => {
                Reply::error(format!("{name} is not supported: keys do not expire"))
            }
            ("KEYS", _) => Reply::error("KEYS is not supported; use SCAN or RANGE"),
            ("CLIENT" | "COMMAND" | "CONFIG", [_, ..]) => {
                Reply::error(format!("unknown subcommand '{subcommand}'"))
            }
            _ => Reply::error(format!("unknown command '{name}'")),
        }))
    }
}

impl Query {
    /// `None` if `name` is not a query.
    fn parse(name: &str, arguments: &[Bytes]) -> Option<Result<Self, Reply>> {
        let keys = || arguments.iter().map(key).collect::<Result<Vec<Key>, Reply>>();
        Some(match (name, arguments) {
            ("GET", [only]) => key(only).map(Self::Get),
            ("SET", [first, value]) => key(first).map(|key| Self::Set(key, value.clone())),
            ("SET", [_, _, option, ..]) => Err(Reply::error(format!(
                "SET {} is not supported: pgrid has no conditional writes and no expiry",
                word(option)
            ))),
            ("MGET", [_, ..]) => keys().map(Self::GetMany),
            ("DEL" | "UNLINK", [_, ..]) => keys().map(Self::Delete),
            ("EXISTS", [_, ..]) => keys().map(Self::Exists),
            ("MSET", [_, ..]) if arguments.len().is_multiple_of(2) => {
                let pairs = arguments.chunks(2).map(|pair| Ok((key(&pair[0])?, pair[1].clone())));
                pairs.collect::<Result<_, _>>().map(Self::SetMany)
            }
            ("SCAN", [cursor, options @ ..]) => scan(cursor, options),
            ("RANGE", [start, end, options @ ..]) => range(start, end, options),
            ("PGRID.PAGE", [from] | [from, _]) => {
                Ok(Self::Page { from: from.clone(), end: arguments.get(1).cloned() })
            }
            ("PGRID.SALVAGE", [from]) => Ok(Self::Salvage(from.clone())),
            ("PGRID.RULES", [name, text, overrides @ ..]) => {
                rule_file(name, text, overrides).map(Self::ApplyRules)
            }
            ("PGRID.ACCEPT-LOSS", [ranges]) => serde_json::from_slice(ranges)
                .map(Self::AcceptLoss)
                .map_err(|_| Reply::error("expected a JSON list of ranges, as in a status")),
            ("PGRID.REMOVE", [node]) => {
                let id = std::str::from_utf8(node).ok().and_then(|id| id.parse().ok());
                id.map(|id| Self::Remove(PeerId(id)))
                    .ok_or_else(|| Reply::error("expected a node's id, as in a status"))
            }
            ("INFO", _) => Ok(Self::Info),
            ("PGRID.STATUS", []) => Ok(Self::Status),
            ("PGRID.CLUSTER", []) => Ok(Self::Cluster),
            ("PGRID.LEAVE", []) => Ok(Self::Leave),
            ("GET" | "SET" | "MGET" | "DEL" | "UNLINK" | "EXISTS" | "MSET" | "SCAN" | "RANGE", _) => {
                Err(wrong_count(name))
            }
            _ => return None,
        })
    }
}

fn scan(cursor: &Bytes, options: &[Bytes]) -> Result<Query, Reply> {
    let (mut glob, mut count) = (&b"*"[..], SCAN_COUNT);
    for option in options.chunks(2) {
        match (&*word(&option[0]), option.get(1)) {
            ("MATCH", Some(pattern)) => glob = pattern,
            ("COUNT", Some(hint)) => {
                count = number(hint)
                    .filter(|&count| count > 0)
                    .ok_or_else(|| Reply::error("COUNT must be 1 or more"))?
            }
            ("TYPE", Some(kind)) if word(kind) == "STRING" => {}
            _ => {
                return Err(Reply::error(
                    "syntax error; it is SCAN cursor [MATCH pattern] [COUNT n] [TYPE string]",
                ));
            }
        }
    }
    let pattern = Pattern::new(glob).ok_or_else(|| Reply::error("the pattern is malformed or too long"))?;
    Ok(Query::Scan { cursor: number(cursor).ok_or_else(|| Reply::error("invalid cursor"))?, pattern, count })
}

fn range(start: &Bytes, end: &Bytes, options: &[Bytes]) -> Result<Query, Reply> {
    let limit = match options {
        [] => None,
        [name, limit] if word(name) == "LIMIT" => {
            Some(number(limit).ok_or_else(|| Reply::error("LIMIT must be 0 or more"))?)
        }
        _ => return Err(Reply::error("syntax error; it is RANGE start end [LIMIT n]")),
    };
    Ok(Query::Range { start: start.clone(), end: (!end.is_empty()).then(|| end.clone()), limit })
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

fn hello(arguments: &[Bytes]) -> Result<Command, Reply> {
    let Some((version, mut options)) = arguments.split_first() else {
        return Ok(Command::Hello { version: None, password: None });
    };
    let version = number(version).filter(|version| [2, 3].contains(version));
    let version = version.ok_or_else(|| Reply::Error("NOPROTO unsupported protocol version".into()))?;
    let mut password = None;
    while let [option, rest @ ..] = options {
        options = match (&*word(option), rest) {
            ("AUTH", [user, given, rest @ ..]) => {
                password = Some(default_user(user).map(|()| given.clone())?);
                rest
            }
            ("SETNAME", [_, rest @ ..]) => rest,
            _ => return Err(Reply::error("syntax error in HELLO")),
        };
    }
    Ok(Command::Hello { version: Some(version), password })
}

fn default_user(user: &[u8]) -> Result<(), Reply> {
    if user == b"default" { Ok(()) } else { Err(Reply::Error("WRONGPASS the only user is 'default'".into())) }
}

fn key(argument: &Bytes) -> Result<Key, Reply> {
    if argument.len() > MAX_KEY_LEN {
        Err(QueryError::KeyTooLong(argument.len()).into())
    } else {
        Ok(argument.clone())
    }
}

/// In capitals, and safe to quote in an error.
fn word(argument: &Bytes) -> String {
    argument
        .iter()
        .take(40)
        .map(|&byte| if byte.is_ascii_graphic() { char::from(byte.to_ascii_uppercase()) } else { '?' })
        .collect()
}

fn number<T: FromStr>(argument: &[u8]) -> Option<T> {
    str::from_utf8(argument).ok()?.parse().ok()
}

fn wrong_count(name: &str) -> Reply {
    Reply::error(format!("wrong number of arguments for '{}' command", name.to_lowercase()))
}
