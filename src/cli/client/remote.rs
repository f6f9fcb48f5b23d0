//! Reaching a node's client port.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use redis::{Client, Cmd, Connection, FromRedisValue, RedisError, TlsCertificates};

use crate::cli::Failure;
use crate::cli::node::settings::read_password;

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// Longer than a node takes to give up on a query.
const ANSWER_TIME: Duration = Duration::from_secs(120);
const ATTEMPTS: usize = 3;

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub(in crate::cli) struct Target {
    /// The --client address of any node
    #[arg(long, value_name = "ADDR", env = "PGRID_NODE", default_value = "127.0.0.1:7379")]
    node: String,
    /// The node's password. Other users can see a flag, so prefer the file
    #[arg(long, value_name = "TEXT", env = "PGRID_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// A file with the password
    #[arg(long, value_name = "FILE", env = "PGRID_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
    /// Use TLS, trusting the system's authorities
    #[arg(long)]
    tls: bool,
    /// Use TLS, trusting this certificate
    #[arg(long, value_name = "FILE", env = "PGRID_TLS_CA")]
    tls_ca: Option<PathBuf>,
}

pub(super) struct Remote {
    connection: Connection,
    address: String,
}

impl Target {
    pub(super) fn connect(&self) -> Result<Remote, Failure> {
        let scheme = if self.tls || self.tls_ca.is_some() { "rediss" } else { "redis" };
        let url = format!("{scheme}://{}", self.node);
        let read = |path: &PathBuf| crate::rules::read_text(path).map(String::into_bytes);
        let client = match self.tls_ca.as_ref().map(read).transpose()? {
            None => Client::open(url),
            root_cert => Client::build_with_tls(url, TlsCertificates { client_tls: None, root_cert }),
        };
        let client = client.ok().filter(|_| !self.node.contains('/'));
        let client = client.ok_or_else(|| {
            Failure::usage(format!(
                "cannot use --node {:?}: it should be HOST:PORT, and any --tls-ca PEM",
                self.node
            ))
        })?;
        let unreachable =
            |error| Failure::other(format!("cannot reach a node's client port at {}: {error}", self.node));
        let connection = client.get_connection_with_timeout(CONNECT_TIME).map_err(unreachable)?;
        let mut remote = Remote { connection, address: self.node.clone() };
        remote.wait_at_most(Some(ANSWER_TIME))?;
        if let Some(password) = read_password(self.password.clone(), self.password_file.as_deref())? {
            remote.ask::<()>(redis::cmd("AUTH").arg(password))?;
        }
        Ok(remote)
    }
}

impl Remote {
    pub(super) fn wait_at_most(&self, time: Option<Duration>) -> Result<(), Failure> {
        self.connection.set_read_timeout(time).map_err(|error| self.explain(error))
    }

    /// Every command that is sent here can safely be repeated.
    pub(super) fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Failure> {
        let mut answer = command.query(&mut self.connection);
        for _ in 1..ATTEMPTS {
            if answer.as_ref().is_err_and(|error| matches!(error.code(), Some("TRYAGAIN" | "NOREPLICAS"))) {
                answer = command.query(&mut self.connection);
            }
        }
        answer.map_err(|error| self.explain(error))
    }

    fn explain(&self, error: RedisError) -> Failure {
        match (error.code(), error.detail()) {
            (Some("NOAUTH"), _) => Failure::other(format!(
                "{} wants a password: give --password-file FILE, or set PGRID_PASSWORD",
                self.address
            )),
            (Some(_), Some(detail))
                if detail.contains("the limit is") || detail.contains("by their hash") =>
            {
                Failure::usage(detail)
            }
            (Some(_), Some(detail)) => Failure::other(detail),
            _ => Failure::other(format!(
                "no answer from {} (is that a --client address, and does it use --tls?): {error}",
                self.address
            )),
        }
    }
}
