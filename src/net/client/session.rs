//! One client's conversation: who it is, and its requests in order.

use bytes::BytesMut;

use super::allowance::Allowance;
use super::command::{Command, Query};
use super::parser::{MAX_REQUEST_LEN, MAX_STRANGER_LEN, Parsed, Parser};
use super::queries::{CONCURRENT_READS, CONCURRENT_WRITES, Queries, REDIS_VERSION};
use super::reply::Reply;
use crate::key::Key;
use crate::net::secret::Password;
use crate::peer::QueryError;

/// After so many refusals, a client that has not given the password is cut off.
const MAX_ATTEMPTS: usize = 16;

pub(super) struct Session<'a> {
    pub allowance: Allowance,
    pub is_admitted: bool,
    pub is_over: bool,
    queries: &'a Queries,
    password: Option<Password>,
    parser: Parser,
    /// Parsed, but unable to run beside the requests before it.
    waiting: Option<Command>,
    version: u8,
    in_multi: bool,
    attempts: usize,
}

impl<'a> Session<'a> {
    pub(super) fn new(queries: &'a Queries, password: Option<Password>, allowance: Allowance) -> Self {
        Self {
            allowance,
            is_admitted: password.is_none(),
            is_over: false,
            queries,
            password,
            parser: Parser::default(),
            waiting: None,
            version: 2,
            in_multi: false,
            attempts: 0,
        }
    }

    pub(super) fn arriving(&self) -> usize {
        self.parser.pending()
    }

    /// Answers the request that is arriving, for which there is no room.
    pub(super) fn turn_away(&mut self, output: &mut BytesMut) {
        self.parser.refuse();
        Reply::from(QueryError::Busy).write(self.version, output);
    }

    /// Ends the conversation, and leaves the requests that have not been answered undone.
    pub(super) fn break_off(&mut self, reason: String, output: &mut BytesMut) {
        self.is_over = true;
        Reply::error(reason).write(self.version, output);
    }

    /// Answers the next request in `input`, and any after it that can run at the same time. Returns
    /// whether there was one.
    pub(super) async fn serve_some(&mut self, input: &mut BytesMut, output: &mut BytesMut) -> bool {
        let Some(command) = self.next_command(input) else { return false };
        match command {
            Command::Data(query) if self.is_admitted && !self.in_multi => {
                let batch = self.with_independent(query, input);
                let replies = self.queries.answer_all(batch, &self.allowance).await;
                replies.iter().for_each(|reply| reply.write(self.version, output));
            }
            other => self.converse(other, !input.is_empty()).write(self.version, output),
        }
        true
    }

    fn next_command(&mut self, input: &mut BytesMut) -> Option<Command> {
        if self.waiting.is_some() || self.is_over {
            return self.waiting.take();
        }
        Some(
            match self
                .parser
                .next(input, if self.is_admitted { MAX_REQUEST_LEN } else { MAX_STRANGER_LEN })?
            {
                Parsed::Request(request) => Command::parse(&request),
                Parsed::Refused(reason) => Command::Answered(Reply::Error(reason)),
                Parsed::Garbled(reason) => Command::Quit(Reply::error(format!("Protocol error: {reason}"))),
            },
        )
    }

    /// Gets and sets of different keys cannot tell in which order they ran, so a pipeline of them
    /// shares its round trips and syncs.
    fn with_independent(&mut self, first: Query, input: &mut BytesMut) -> Vec<Query> {
        fn weighed(query: &Query) -> Option<(&Key, usize)> {
            match query {
                Query::Get(key) => Some((key, CONCURRENT_WRITES / CONCURRENT_READS)),
                Query::Set(key, _) => Some((key, 1)),
                _ => None,
            }
        }
        let mut weight = weighed(&first).map_or(CONCURRENT_WRITES, |(_, weight)| weight);
        let mut batch = vec![first];
        while weight < CONCURRENT_WRITES && self.waiting.is_none() {
            let is_new = |key: &Key| batch.iter().filter_map(weighed).all(|(earlier, _)| earlier != key);
            match self.next_command(input) {
                None => break,
                Some(Command::Data(query)) if weighed(&query).is_some_and(|(key, _)| is_new(key)) => {
                    weight += weighed(&query).map_or(0, |(_, weight)| weight);
                    batch.push(query);
                }
                other => self.waiting = other,
            }
        }
        batch
    }

    fn converse(&mut self, command: Command, is_pipelined: bool) -> Reply {
        let reply = match command {
            Command::Quit(farewell) => {
                self.is_over = true;
                farewell
            }
            Command::Auth(offered) => {
                self.authenticate(&offered).map_or_else(|refusal| refusal, |()| Reply::OK)
            }
            Command::Hello { version, password } => match password
                .map_or(Ok(()), |offered| self.authenticate(&offered))
            {
                Ok(()) if self.is_admitted => self.greet(version),
                Ok(()) => Reply::Error(
                    "NOAUTH HELLO must be called with the client already authenticated, or with AUTH".into(),
                ),
                Err(refusal) => refusal,
            },
            _ if !self.is_admitted => Reply::Error("NOAUTH Authentication required.".into()),
            Command::Answered(reply) => reply,
            Command::Multi => {
                // What follows was sent before the client could see this refusal, and must not run.
                self.in_multi = is_pipelined;
                Reply::error("MULTI is not supported: pgrid has no transactions; use a pipeline without one")
            }
            Command::Data(_) => Reply::error(
                "not done, since it follows a MULTI, which is not supported; send DISCARD to go on",
            ),
            Command::EndMulti if std::mem::take(&mut self.in_multi) => {
                Reply::error("pgrid has no transactions; nothing was done")
            }
            Command::EndMulti => {
                Reply::error("pgrid has no transactions; each command since MULTI was run by itself")
            }
        };
        self.attempts += usize::from(!self.is_admitted);
        self.is_over |= self.attempts >= MAX_ATTEMPTS;
        reply
    }

    fn authenticate(&mut self, offered: &[u8]) -> Result<(), Reply> {
        match self.password {
            None => Err(Reply::error("AUTH was called, but this node has no password")),
            Some(password) if password.matches(offered) => {
                self.is_admitted = true;
                Ok(())
            }
            Some(_) => Err(Reply::Error("WRONGPASS invalid password".into())),
        }
    }

    fn greet(&mut self, version: Option<u8>) -> Reply {
        self.version = version.unwrap_or(self.version);
        Reply::Map(vec![
            ("server", Reply::text("pgrid")),
            ("version", Reply::text(REDIS_VERSION)),
            ("proto", Reply::Integer(self.version.into())),
            ("id", Reply::Integer(0)),
            ("mode", Reply::text("standalone")),
            ("role", Reply::text("master")),
            ("modules", Reply::Array(Vec::new())),
        ])
    }
}
