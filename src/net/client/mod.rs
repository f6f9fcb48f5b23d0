//! The client port, which speaks the Redis protocol.

mod allowance;
mod command;
mod connection;
mod cursors;
mod parser;
mod pattern;
mod queries;
mod reply;
mod session;

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::console::Console;
use super::secret::{Password, random_48_bits};
use super::{NodeBuilder, NodeError, port};
use crate::actor::Handle;
use allowance::{Allowance, LARGE_AT_ONCE};
use cursors::Cursors;
use queries::Queries;
use session::Session;

pub(super) struct Service {
    queries: Queries,
    password: Option<Password>,
    tls: Option<TlsAcceptor>,
    max_clients: usize,
    idle_timeout: Duration,
    large_buffers: Arc<Semaphore>,
}

impl Service {
    pub(super) fn new(
        settings: &NodeBuilder,
        handle: Handle,
        console: Console,
        tls: Option<rustls::ServerConfig>,
    ) -> Result<Self, NodeError> {
        Ok(Self {
            queries: Queries {
                handle,
                console,
                cursors: RefCell::new(Cursors::starting_after(random_48_bits()?)),
            },
            password: settings.password,
            tls: tls.map(|config| Arc::new(config).into()),
            max_clients: settings.max_clients,
            idle_timeout: settings.idle_timeout,
            large_buffers: Arc::new(Semaphore::new(LARGE_AT_ONCE)),
        })
    }

    pub(super) async fn listen(self, listener: TcpListener) {
        let service = Rc::new(self);
        let serve = |stream| {
            let service = service.clone();
            async move { drop(service.serve(stream).await) }
        };
        port::accept(listener, service.max_clients, b"-ERR max number of clients reached\r\n", serve).await;
    }

    async fn serve(&self, stream: TcpStream) -> io::Result<()> {
        let session = Session::new(&self.queries, self.password, Allowance::new(self.large_buffers.clone()));
        match &self.tls {
            None => connection::serve(stream, session, self.idle_timeout).await,
            Some(tls) => {
                let stream = port::within(connection::STALL_TIME, tls.accept(stream)).await?;
                connection::serve(stream, session, self.idle_timeout).await
            }
        }
    }
}
