//! The client port, which speaks the Redis protocol.

mod allowance;
mod arguments;
mod command;
mod connection;
mod executor;
#[cfg(fuzzing)]
pub(super) mod fuzz;
mod inline;
mod multi;
mod parser;
mod pattern;
mod query;
mod reply;
mod session;
mod stats;
mod update;

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::access::Access;
use super::console::Console;
use super::workers::Workers;
use super::{Multi, NodeBuilder, NodeError, port};
use crate::actor::Handle;
use allowance::{Allowance, Places};
use executor::Executor;
use session::Session;
use stats::Stats;

pub(super) struct Service {
    executor: Executor,
    multi: Multi,
    access: Arc<Access>,
    tls: Option<TlsAcceptor>,
    idle_timeout: Duration,
    large_buffers: Arc<Places>,
}

impl Service {
    pub(super) fn new(
        settings: &NodeBuilder,
        handle: Handle,
        console: Console,
        access: Arc<Access>,
        max_clients: usize,
    ) -> Result<Self, NodeError> {
        Ok(Self {
            executor: Executor { handle, console, stats: Arc::new(Stats::new(max_clients)) },
            multi: settings.multi,
            tls: access.tls()?.map(|config| Arc::new(config).into()),
            access,
            idle_timeout: settings.idle_timeout,
            large_buffers: Arc::default(),
        })
    }

    pub(super) async fn listen(self, listener: TcpListener, workers: Rc<Workers>) {
        let (max_clients, service) = (self.executor.stats.max_clients, Arc::new(self));
        let serve = |stream| {
            let (service, worker) = (service.clone(), workers.pick());
            async move {
                drop(worker.serve(stream, move |stream| async move { service.serve(stream).await }).await)
            }
        };
        port::accept(listener, max_clients, b"-ERR max number of clients reached\r\n", serve).await;
    }

    async fn serve(&self, stream: TcpStream) -> io::Result<()> {
        let session = Session::new(
            &self.executor,
            &self.access,
            self.multi,
            Allowance::new(self.large_buffers.clone()),
        );
        match &self.tls {
            None => connection::serve(stream, session, self.idle_timeout).await,
            Some(tls) => {
                let stream = port::within(connection::STALL_TIME, tls.accept(stream)).await?;
                connection::serve(stream, session, self.idle_timeout).await
            }
        }
    }
}
