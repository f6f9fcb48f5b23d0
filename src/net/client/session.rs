//! One client's conversation: who it is, and its requests in order.

use bytes::BytesMut;

use super::allowance::Allowance;
use super::command::{Command, Login};
use super::executor::{CONCURRENT_READS, CONCURRENT_WRITES, Executor, REDIS_VERSION, make_room};
use super::multi::{Batch, Request};
use super::parser::{MAX_REQUEST_LEN, MAX_STRANGER_LEN, Parsed, Parser};
use super::query::Query;
use super::reply::{Reply, header};
use super::stats::Visitor;
use super::update::Shows;
use crate::key::{Bytes, Key};
use crate::net::Multi;
use crate::net::access::Access;
use crate::peer::QueryError;

/// After so many refusals, a client that has not given the password is cut off.
const MAX_ATTEMPTS: usize = 16;

pub(super) struct Session<'a> {
    pub allowance: Allowance,
    pub is_admitted: bool,
    pub is_over: bool,
    executor: &'a Executor,
    /// In its place since `READONLY`.
    stale_executor: Option<Executor>,
    visitor: Visitor<'a>,
    access: &'a Access,
    multi: Multi,
    parser: Parser,
    /// Parsed, but unable to run beside the requests before it.
    waiting: Option<(Command, Request)>,
    version: u8,
    name: Bytes,
    /// Since `MULTI`.
    batch: Option<Batch>,
    attempts: usize,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        executor: &'a Executor,
        access: &'a Access,
        multi: Multi,
        allowance: Allowance,
    ) -> Self {
        Self {
            allowance,
            is_admitted: access.password().is_none(),
            is_over: false,
            executor,
            stale_executor: None,
            visitor: executor.stats.admit(),
            access,
            multi,
            parser: Parser::default(),
            waiting: None,
            version: 2,
            name: Bytes::default(),
            batch: None,
            attempts: 0,
        }
    }

    /// The bytes of requests that wait for `EXEC`.
    pub(super) fn queued(&self) -> usize {
        self.batch.as_ref().map_or(0, Batch::bytes)
    }

    pub(super) fn arriving(&self) -> usize {
        self.parser.pending()
    }

    /// Answers the request that is arriving, for which there is no room.
    pub(super) fn turn_away(&mut self, output: &mut BytesMut) {
        self.parser.refuse();
        self.batch.iter_mut().for_each(Batch::spoil);
        self.send(&QueryError::Busy.into(), output);
    }

    /// Ends the conversation, and leaves the requests that have not been answered undone.
    pub(super) fn break_off(&mut self, reason: String, output: &mut BytesMut) {
        self.is_over = true;
        self.send(&Reply::error(reason), output);
    }

    /// Answers the next request in `input`, and any after it that can run at the same time. Returns
    /// whether there was one.
    pub(super) async fn serve_some(&mut self, input: &mut BytesMut, output: &mut BytesMut) -> bool {
        let Some((command, request)) = self.next_command(input) else { return false };
        let reply = match (command, &mut self.batch) {
            (
                command @ (Command::Quit(_) | Command::Reset | Command::Discard | Command::FaultyExec),
                Some(_),
            ) => self.converse(command),
            (Command::Exec, Some(_)) => {
                self.run_batch(output).await;
                return true;
            }
            (command, Some(batch)) => batch.add(command, request, &self.allowance).await,
            (Command::Data(query), None) if self.is_admitted => {
                let queries = self.with_independent(query, input);
                let replies = self.executor().answer_all(queries, &self.allowance).await;
                replies.iter().for_each(|reply| self.send(reply, output));
                return true;
            }
            (command, None) => self.converse(command),
        };
        self.send(&reply, output);
        true
    }

    fn executor(&self) -> &Executor {
        self.stale_executor.as_ref().unwrap_or(self.executor)
    }

    fn send(&self, reply: &Reply, output: &mut BytesMut) {
        if let Reply::Error(message) = reply {
            self.executor.console.meter.note_error(message);
        }
        reply.write(self.version, output);
    }

    fn next_command(&mut self, input: &mut BytesMut) -> Option<(Command, Request)> {
        if self.waiting.is_some() || self.is_over {
            return self.waiting.take();
        }
        let parsed =
            self.parser.next(input, if self.is_admitted { MAX_REQUEST_LEN } else { MAX_STRANGER_LEN })?;
        self.executor.stats.note_command();
        Some(match parsed {
            Parsed::Request(request) => (Command::parse(&request), request),
            Parsed::Refused(reason) => (Command::Refused(Reply::Error(reason)), Vec::new()),
            Parsed::Garbled(reason) => {
                (Command::Quit(Reply::error(format!("Protocol error: {reason}"))), Vec::new())
            }
        })
    }

    /// Each command begins once the one before has been answered.
    async fn run_batch(&mut self, output: &mut BytesMut) {
        let requests = match self.batch.take().map_or(Ok(Vec::new()), Batch::into_requests) {
            Ok(requests) => requests,
            Err(refusal) => return self.send(&refusal, output),
        };
        header(b'*', requests.len(), output);
        let mut room = Ok(());
        for request in requests {
            if room.is_ok() {
                room =
                    make_room(output.len(), &self.allowance, "this and the rest of the batch were not done")
                        .await;
            }
            match (&room, Command::parse(&request)) {
                (Err(refusal), _) => self.send(refusal, output),
                (Ok(()), Command::Data(query)) => {
                    let replies = self.executor().answer_all(vec![query], &self.allowance).await;
                    replies.iter().for_each(|reply| self.send(reply, output));
                }
                (Ok(()), other) => {
                    let reply = self.converse(other);
                    self.send(&reply, output);
                }
            }
        }
    }

    /// Queries of different keys cannot tell in which order they ran, so a pipeline of them shares its round trips
    /// and syncs. Other clients can tell.
    fn with_independent(&mut self, first: Query, input: &mut BytesMut) -> Vec<Query> {
        fn weighed(query: &Query) -> Option<(&Key, usize)> {
            match query {
                Query::Get(key) => Some((key, CONCURRENT_WRITES / CONCURRENT_READS)),
                // The replica reads the value, to send it to the others.
                Query::Expire(key, _) | Query::Persist(key) => {
                    Some((key, CONCURRENT_WRITES / CONCURRENT_READS))
                }
                // The reply may have the value.
                Query::Update(atomic) if matches!(atomic.shows, Shows::Value) => None,
                Query::Update(atomic) => Some((&atomic.key, 1)),
                Query::Set(key, ..) | Query::Describe(key, _) => Some((key, 1)),
                _ => None,
            }
        }
        let mut weight = weighed(&first).map_or(CONCURRENT_WRITES, |(_, weight)| weight);
        let mut batch = vec![first];
        while weight < CONCURRENT_WRITES && self.waiting.is_none() {
            let is_new = |key: &Key| batch.iter().filter_map(weighed).all(|(earlier, _)| earlier != key);
            match self.next_command(input) {
                None => break,
                Some((Command::Data(query), _)) if weighed(&query).is_some_and(|(key, _)| is_new(key)) => {
                    weight += weighed(&query).map_or(0, |(_, weight)| weight);
                    batch.push(query);
                }
                other => self.waiting = other,
            }
        }
        batch
    }

    fn converse(&mut self, command: Command) -> Reply {
        let reply = match command {
            Command::Quit(farewell) => {
                self.is_over = true;
                farewell
            }
            Command::Reset => {
                (self.is_admitted, self.version) = (self.access.password().is_none(), 2);
                (self.name, self.batch, self.stale_executor) = Default::default();
                Reply::Simple("RESET")
            }
            Command::Auth(login) => self.authenticate(&login).map_or_else(|refusal| refusal, |()| Reply::OK),
            Command::Hello { version, login, name } => match login
                .map_or(Ok(()), |login| self.authenticate(&login))
            {
                Ok(()) if self.is_admitted => self.greet(version, name),
                Ok(()) => Reply::Error(
                    "NOAUTH HELLO must be called with the client already authenticated, or with AUTH".into(),
                ),
                Err(refusal) => refusal,
            },
            Command::Data(_) => not_admitted(),
            _ if !self.is_admitted => not_admitted(),
            Command::Answered(reply) | Command::Refused(reply) => reply,
            Command::SetName(name) => {
                self.name = name;
                Reply::OK
            }
            Command::AllowStaleReads(allows) => {
                let stale = || Executor { handle: self.executor.handle.stale(), ..self.executor.clone() };
                self.stale_executor = allows.then(stale);
                Reply::OK
            }
            Command::GetName => Some(self.name.clone()).filter(|name| !name.is_empty()).into(),
            Command::GetId => Reply::number(self.visitor.id),
            Command::Multi => {
                let (batch, reply) = Batch::begin(self.multi);
                self.batch = Some(batch);
                reply
            }
            Command::Discard if self.batch.take().is_some() => Reply::OK,
            Command::Discard => Reply::error("DISCARD without MULTI"),
            Command::FaultyExec => {
                self.batch = None;
                let why = "wrong number of arguments for 'exec' command";
                Reply::Error(format!("EXECABORT Transaction discarded because of: {why}"))
            }
            Command::Exec => Reply::error("EXEC without MULTI"),
        };
        self.attempts = if self.is_admitted { 0 } else { self.attempts + 1 };
        self.is_over |= self.attempts >= MAX_ATTEMPTS;
        reply
    }

    fn authenticate(&mut self, Login { user, password: offered }: &Login) -> Result<(), Reply> {
        let password = self.access.password();
        if user.is_none() && password.is_none() {
            return Err(Reply::error(
                "AUTH <password> called without any password configured for the default user. Are you sure your \
                 configuration is correct?",
            ));
        }
        let is_default_user = user.as_ref().is_none_or(|user| **user == *b"default");
        if !is_default_user || password.is_some_and(|password| !password.matches(offered)) {
            return Err(Reply::Error("WRONGPASS invalid username-password pair or user is disabled.".into()));
        }
        self.is_admitted = true;
        Ok(())
    }

    fn greet(&mut self, version: Option<u8>, name: Option<Bytes>) -> Reply {
        self.version = version.unwrap_or(self.version);
        name.into_iter().for_each(|name| self.name = name);
        Reply::Map(vec![
            ("server", Reply::text("pgrid")),
            ("version", Reply::text(REDIS_VERSION)),
            ("proto", Reply::Integer(self.version.into())),
            ("id", Reply::number(self.visitor.id)),
            ("mode", Reply::text("standalone")),
            ("role", Reply::text("master")),
            ("modules", Reply::Array(Vec::new())),
        ])
    }
}

fn not_admitted() -> Reply {
    Reply::Error("NOAUTH Authentication required.".into())
}
