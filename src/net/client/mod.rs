//! The client port, which speaks the Redis protocol.

mod allowance;
mod command;
mod connection;
mod cursors;
#[cfg(fuzzing)]
pub(super) mod fuzz;
mod parser;
mod pattern;
mod queries;
mod reply;
mod session;

use std::io;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::console::Console;
use super::secret::{Password, random_48_bits};
use super::workers::Workers;
use super::{NodeBuilder, NodeError, port};
use crate::actor::Handle;
use allowance::{Allowance, Places};
use cursors::Cursors;
use queries::Queries;
use session::Session;

pub(super) struct Service {
    queries: Queries,
    password: Option<Password>,
    tls: Option<TlsAcceptor>,
    idle_timeout: Duration,
    large_buffers: Arc<Places>,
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
                cursors: Mutex::new(Cursors::starting_after(random_48_bits()?)),
            },
            password: settings.password,
            tls: tls.map(|config| Arc::new(config).into()),
            idle_timeout: settings.idle_timeout,
            large_buffers: Arc::default(),
        })
    }

    pub(super) async fn listen(self, listener: TcpListener, max_clients: usize, workers: Rc<Workers>) {
        let service = Arc::new(self);
        let serve = |stream| {
            let (service, worker) = (service.clone(), workers.pick());
            async move {
                drop(worker.serve(stream, move |stream| async move { service.serve(stream).await }).await)
            }
        };
        port::accept(listener, max_clients, b"-ERR max number of clients reached\r\n", serve).await;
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
