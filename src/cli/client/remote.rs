//! Reaching a node's client port.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use redis::{Client, Cmd, Connection, FromRedisValue, Pipeline, RedisError, TlsCertificates};

use crate::cli::Failure;
use crate::cli::node::settings::{CLIENT_PORT, read_password};
use crate::net::status::{Cluster, Status};

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// Longer than a node takes to give up on a query.
const ANSWER_TIME: Duration = Duration::from_secs(120);
const HARMLESS_ERRORS: &[&str] = &["TRYAGAIN", "NOREPLICAS"];
const PASSING_ERRORS: &[&str] = &["TRYAGAIN", "NOREPLICAS", "UNCERTAIN"];
const ATTEMPTS: usize = 3;
/// At a cluster, while a change spreads.
const LOOKS: usize = 40;
const LOOK_INTERVAL: Duration = Duration::from_millis(250);
const WRONG_PORT: &str =
    "something else answers there. Give the node's --client address, and --tls only if it has a certificate";
const MAKE_CERTIFICATE: &str = "\
To make a certificate that works, put the node's name for HOST (or IP:ADDRESS for DNS:HOST) in
  openssl req -x509 -newkey rsa:2048 -nodes -days 365 -keyout key.pem -out cert.pem -subj /CN=HOST \\
    -addext subjectAltName=DNS:HOST -addext basicConstraints=critical,CA:FALSE
Start the node with --tls-cert cert.pem --tls-key key.pem, and give --tls-ca cert.pem here.";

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
        self.connect_within(ANSWER_TIME)
    }

    /// Each answer may take `answer_time`.
    pub(super) fn connect_within(&self, answer_time: Duration) -> Result<Remote, Failure> {
        let scheme = if self.tls || self.tls_ca.is_some() { "rediss" } else { "redis" };
        let address = with_port(&self.node).ok_or_else(|| {
            Failure::usage(format!(
                "cannot use --node {:?}: it should be HOST or HOST:PORT, as in 127.0.0.1:{CLIENT_PORT}",
                self.node
            ))
        })?;
        let url = format!("{scheme}://{address}");
        let read = |path: &PathBuf| crate::rules::read_text(path).map(String::into_bytes);
        let client = match self.tls_ca.as_ref().map(read).transpose()? {
            None => Client::open(url),
            root_cert => Client::build_with_tls(url, TlsCertificates { client_tls: None, root_cert }),
        };
        let client = client.map_err(|error| {
            Failure::usage(format!("cannot use --node {address:?}, or --tls-ca: {error}"))
        })?;
        let unreachable = |error: RedisError| {
            let is_garbled =
                error.kind() == redis::ErrorKind::Parse || error.to_string().contains("corrupt message");
            match if is_garbled { Some(WRONG_PORT.to_owned()) } else { certificate_problem(&error) } {
                Some(mistake) => Failure::Other(cannot_reach(&address, mistake)),
                None => Failure::Unreachable(cannot_reach(&address, error)),
            }
        };
        let connection = client.get_connection_with_timeout(CONNECT_TIME).map_err(unreachable)?;
        let mut remote = Remote { connection, address };
        remote.wait_at_most(Some(answer_time))?;
        if let Some(password) = read_password(self.password.clone(), self.password_file.as_deref())? {
            remote.ask::<()>(redis::cmd("AUTH").arg(password))?;
        }
        Ok(remote)
    }
}

fn cannot_reach(address: &str, reason: impl Display) -> String {
    format!("cannot reach a node's client port at {address}: {reason}")
}

/// `None` for what names no host. A bare port would be read as an IP address.
fn with_port(node: &str) -> Option<String> {
    let (host, port) = match node.rsplit_once(':').filter(|_| !node.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok()?),
        None => (node, CLIENT_PORT),
    };
    let is_host = !host.contains(['/', '@', '?', '#']) && !host.bytes().all(|byte| byte.is_ascii_digit());
    is_host.then(|| format!("{host}:{port}"))
}

/// The redis crate passes on only the text of a TLS error.
fn certificate_problem(error: &RedisError) -> Option<String> {
    let text = error.to_string();
    let (_, cause) = text.split_once("invalid peer certificate: ")?;
    Some(if cause.contains("CaUsedAsEndEntity") {
        format!(
            "its certificate is marked as an authority's (CA:TRUE), as `openssl req -x509` does by default, \
             and such a one cannot also be a server's.\n{MAKE_CERTIFICATE}"
        )
    } else if cause.contains("not valid for name") {
        format!("{cause}. The host in --node must be in its subjectAltName.\n{MAKE_CERTIFICATE}")
    } else if cause.contains("UnknownIssuer") {
        "its certificate is not trusted. Give --tls-ca with the authority that signed it, or with the \
         certificate itself if it is self-signed"
            .to_owned()
    } else {
        format!("its certificate is not valid: {cause}")
    })
}

impl Remote {
    pub(super) fn wait_at_most(&self, time: Option<Duration>) -> Result<(), Failure> {
        self.connection.set_read_timeout(time).map_err(|error| self.explain(error))
    }

    /// For a command that does no harm if it takes effect twice.
    pub(super) fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Failure> {
        self.insist(PASSING_ERRORS, |connection| command.query(connection))
    }

    /// For any other. It is repeated only after an error which says that it took no effect.
    pub(super) fn ask_once<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Failure> {
        self.insist(HARMLESS_ERRORS, |connection| command.query(connection))
    }

    /// As [`Self::ask`], for many at once. It fails as the first of them that does.
    pub(super) fn ask_all(&mut self, commands: &Pipeline) -> Result<(), Failure> {
        let first_error = |error: RedisError| {
            let errors = error.clone().into_server_errors();
            errors.and_then(|errors| Some(errors.first()?.1.clone().into())).unwrap_or(error)
        };
        self.insist(PASSING_ERRORS, |connection| commands.exec(connection).map_err(first_error))
    }

    fn insist<T>(
        &mut self,
        codes: &[&str],
        ask: impl Fn(&mut Connection) -> Result<T, RedisError>,
    ) -> Result<T, Failure> {
        let mut answer = ask(&mut self.connection);
        for _ in 1..ATTEMPTS {
            if answer.as_ref().is_err_and(|error| error.code().is_some_and(|code| codes.contains(&code))) {
                answer = ask(&mut self.connection);
            }
        }
        answer.map_err(|error| self.explain(error))
    }

    pub(super) fn status(&mut self) -> Result<Status, Failure> {
        self.report("PGRID.STATUS")
    }

    pub(super) fn cluster(&mut self) -> Result<Cluster, Failure> {
        self.report("PGRID.CLUSTER")
    }

    /// The cluster once `is_done` holds of it, or as it is after a while.
    pub(super) fn await_cluster(&mut self, is_done: impl Fn(&Cluster) -> bool) -> Result<Cluster, Failure> {
        for _ in 1..LOOKS {
            let cluster = self.cluster()?;
            if is_done(&cluster) {
                return Ok(cluster);
            }
            std::thread::sleep(LOOK_INTERVAL);
        }
        self.cluster()
    }

    pub(super) fn report<T: serde::de::DeserializeOwned>(&mut self, command: &str) -> Result<T, Failure> {
        serde_json::from_str(&self.ask::<String>(&redis::cmd(command))?).map_err(Failure::other)
    }

    fn explain(&self, error: RedisError) -> Failure {
        if let Some(problem) = certificate_problem(&error) {
            return Failure::Other(cannot_reach(&self.address, problem));
        }
        match (error.code(), error.detail()) {
            (Some("NOAUTH"), _) => Failure::other(format!(
                "{} wants a password: give --password-file FILE, or set PGRID_PASSWORD",
                self.address
            )),
            (Some(_), Some(detail))
                if ["the limit is", "by their hash", "cannot follow"]
                    .iter()
                    .any(|words| detail.contains(words)) =>
            {
                Failure::usage(detail)
            }
            (Some(_), Some(detail)) if detail.contains("has stopped") => {
                Failure::Unreachable(detail.to_owned())
            }
            (Some(code @ ("LOST" | "UNCERTAIN")), Some(detail)) => {
                Failure::other(format!("{code}: {detail}"))
            }
            (Some(_), Some(detail)) => Failure::other(detail),
            _ => Failure::Unreachable(format!(
                "no answer from {} (is that a --client address, and does it use --tls?): {error}",
                self.address
            )),
        }
    }
}

#[test]
fn an_address_needs_a_host_and_may_leave_out_the_port() {
    let given = ["db1", "db1:1", "[::1]", "[::1]:1"].map(|node| with_port(node).unwrap());
    assert_eq!(given, ["db1:7379", "db1:1", "[::1]:7379", "[::1]:1"]);
    assert!(
        ["7379", ":7379", "", "db1:x", "redis://db1:1"].into_iter().all(|node| with_port(node).is_none())
    );
}
