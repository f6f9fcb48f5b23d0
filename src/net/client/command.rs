//! What a request asks for, checked before any of it is done.

use super::arguments::{Fault, integer, not_atomic, quotable, syntax_error, word, wrong_count};
use super::pattern::Pattern;
use super::query::Query;
use super::reply::Reply;
use crate::key::Bytes;

/// What `CONFIG GET` shows: those of Redis's settings that tools ask for, as far as they are true of a node.
const SETTINGS: [(&str, &str); 6] = [
    ("appendfsync", "always"),
    ("appendonly", "yes"),
    ("databases", "1"),
    ("maxmemory", "0"),
    ("maxmemory-policy", "noeviction"),
    ("save", ""),
];
const MAX_SETTING_PATTERNS: usize = 64;
const MAX_CLIENT_NAME_LEN: usize = 1024;

pub(super) enum Command {
    Data(Query),
    /// The answer, which needs no work.
    Answered(Reply),
    /// As [`Fault::Refused`].
    Refused(Reply),
    Auth(Login),
    Hello {
        version: Option<u8>,
        login: Option<Login>,
        name: Option<Bytes>,
    },
    SetName(Bytes),
    GetName,
    GetId,
    /// Whether reads may be stale from now on.
    AllowStaleReads(bool),
    Multi,
    Exec,
    /// An `EXEC` with arguments, which discards the batch.
    FaultyExec,
    Discard,
    Reset,
    /// The last reply on this connection.
    Quit(Reply),
}

pub(super) struct Login {
    pub user: Option<Bytes>,
    pub password: Bytes,
}

impl Command {
    pub(super) fn parse(request: &[Bytes]) -> Self {
        let Some((given, arguments)) = request.split_first() else {
            return Self::Refused(Reply::error("empty request"));
        };
        let name = word(given);
        let command = match Query::parse(&name, arguments) {
            Ok(None) => Self::parse_other(&name, arguments),
            query => query.map(|query| query.map(Self::Data)),
        };
        match command {
            Ok(Some(command)) => command,
            Ok(None) => Self::Refused(unknown_command(given, arguments)),
            Err(Fault::Refused(reply)) => Self::Refused(reply),
            Err(Fault::Invalid(reply)) => Self::Answered(reply),
        }
    }

    /// What is about the connection, and what cannot be honoured.
    fn parse_other(name: &str, arguments: &[Bytes]) -> Result<Option<Self>, Fault> {
        Ok(Some(match (name, arguments) {
            ("AUTH", [password]) => Self::Auth(Login { user: None, password: password.clone() }),
            ("AUTH", [user, password]) => {
                Self::Auth(Login { user: Some(user.clone()), password: password.clone() })
            }
            ("AUTH", [_, ..]) => return Err(syntax_error().into()),
            ("HELLO", _) => hello(arguments)?,
            ("READONLY", []) => Self::AllowStaleReads(true),
            ("READWRITE", []) => Self::AllowStaleReads(false),
            ("MULTI", []) => Self::Multi,
            ("EXEC", []) => Self::Exec,
            ("EXEC", _) => Self::FaultyExec,
            ("DISCARD", []) => Self::Discard,
            ("RESET", []) => Self::Reset,
            ("QUIT", _) => Self::Quit(Reply::OK),
            ("PING", []) => Self::Answered(Reply::Simple("PONG")),
            ("PING" | "ECHO", [message]) => Self::Answered(Reply::Bulk(message.clone())),
            ("PING", _) => return Err(wrong_count(name).into()),
            ("SELECT", [index]) => Self::Answered(match integer(index)? {
                0 => Reply::OK,
                _ => Reply::error("DB index is out of range; pgrid has only database 0"),
            }),
            ("UNWATCH", []) => Self::Answered(Reply::OK),
            ("COMMAND", []) => Self::Answered(Reply::Array(Vec::new())),
            ("CLIENT" | "COMMAND" | "CONFIG", [given, rest @ ..]) => subcommand(name, given, rest)?,
            (
                "AUTH" | "MULTI" | "DISCARD" | "RESET" | "ECHO" | "SELECT" | "UNWATCH" | "CLIENT" | "CONFIG"
                | "READONLY" | "READWRITE",
                _,
            ) => return Err(Fault::Refused(wrong_count(name))),
            (
                "MSETNX" | "RENAME" | "RENAMENX" | "WATCH" | "EVAL" | "EVALSHA" | "EVAL_RO" | "EVALSHA_RO"
                | "SCRIPT" | "FCALL" | "FCALL_RO" | "FUNCTION",
                _,
            ) => return Err(not_atomic(name)),
            _ => return Ok(None),
        }))
    }
}

fn subcommand(command: &str, given: &Bytes, arguments: &[Bytes]) -> Result<Command, Fault> {
    let name = format!("{command}|{}", word(given));
    Ok(match (&*name, arguments) {
        ("CLIENT|SETINFO", [_, ..]) => Command::Answered(Reply::OK),
        ("CLIENT|SETNAME", [name]) => Command::SetName(client_name(name)?),
        ("CLIENT|GETNAME", []) => Command::GetName,
        ("CLIENT|ID", []) => Command::GetId,
        ("CONFIG|GET", [_, ..]) => Command::Answered(settings(arguments)?),
        ("CLIENT|SETINFO" | "CLIENT|SETNAME" | "CLIENT|GETNAME" | "CLIENT|ID" | "CONFIG|GET", _) => {
            Command::Refused(wrong_count(&name))
        }
        _ => Command::Refused(Reply::error(format!("unknown subcommand '{}'", quotable(given)))),
    })
}

fn settings(globs: &[Bytes]) -> Result<Reply, Reply> {
    if globs.len() > MAX_SETTING_PATTERNS {
        return Err(Reply::error(format!("CONFIG GET takes {MAX_SETTING_PATTERNS} patterns at most")));
    }
    let patterns = globs.iter().map(|glob| Pattern::new(quotable(glob).to_ascii_lowercase().as_bytes()));
    let patterns: Vec<Pattern> = patterns.collect::<Result<_, _>>()?;
    let asked_for =
        SETTINGS.iter().filter(|(name, _)| patterns.iter().any(|glob| glob.matches(name.as_bytes())));
    Ok(Reply::Map(asked_for.map(|&(name, value)| (name, Reply::text(value))).collect()))
}

fn hello(arguments: &[Bytes]) -> Result<Command, Reply> {
    let (mut login, mut name) = (None, None);
    let Some((version, mut options)) = arguments.split_first() else {
        return Ok(Command::Hello { version: None, login, name });
    };
    let version = match integer(version) {
        Ok(2) => 2,
        Ok(3) => 3,
        Ok(_) => return Err(Reply::Error("NOPROTO unsupported protocol version".into())),
        Err(_) => return Err(Reply::error("Protocol version is not an integer or out of range")),
    };
    while let [option, rest @ ..] = options {
        options = match (&*word(option), rest) {
            ("AUTH", [user, password, rest @ ..]) => {
                login = Some(Login { user: Some(user.clone()), password: password.clone() });
                rest
            }
            ("SETNAME", [given, rest @ ..]) => {
                name = Some(client_name(given)?);
                rest
            }
            _ => return Err(Reply::error(format!("Syntax error in HELLO option '{}'", quotable(option)))),
        };
    }
    Ok(Command::Hello { version: Some(version), login, name })
}

fn client_name(name: &Bytes) -> Result<Bytes, Reply> {
    let too_long = || Reply::error(format!("a client's name may have {MAX_CLIENT_NAME_LEN} bytes at most"));
    (name.len() <= MAX_CLIENT_NAME_LEN).then(|| name.clone()).ok_or_else(too_long)
}

fn unknown_command(name: &Bytes, arguments: &[Bytes]) -> Reply {
    let first: String =
        arguments.iter().take(8).map(|argument| format!("'{}' ", quotable(argument))).collect();
    Reply::error(format!("unknown command '{}', with args beginning with: {first}", quotable(name)))
}
