//! `pgrid node`, `pgrid cluster` and `pgrid keygen`.

pub(super) mod cluster;
mod paths;
pub(super) mod settings;
mod signals;
mod strength;

use std::io::{self, Write};
use std::path::Path;
use std::pin::pin;
use std::process::ExitCode;
use std::thread;

use futures_util::{FutureExt, Stream, StreamExt};
use serde_json::json;
use tokio::sync::oneshot;

use super::Failure;
use super::environment::Unknown;
use super::logging::{self, LogFormat};
use crate::net::{Node, Secret};
use crate::output::open_options;
use settings::Settings;

pub(super) fn run(flags: &Settings, unknown: &[Unknown]) -> ExitCode {
    let settings = flags.clone().with_file();
    let format = settings.as_ref().unwrap_or(flags).log_format.unwrap_or_default();
    logging::start("warn,pgrid=info", format);
    match check_variables(unknown).and(settings).and_then(|settings| serve(flags, settings, format)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) if format == LogFormat::Json => {
            tracing::error!("{failure}");
            failure.exit_code()
        }
        Err(failure) => failure.report(),
    }
}

/// Without the setting that was meant, the node might found a cluster of its own, or have no password.
fn check_variables(unknown: &[Unknown]) -> Result<(), Failure> {
    let (misspelt, others): (Vec<&Unknown>, Vec<&Unknown>) = unknown.iter().partition(|it| it.is_misspelt());
    others.iter().for_each(|other| tracing::warn!("{other}; `pgrid node --help` lists them"));
    let refusals = Vec::from_iter(misspelt.iter().map(ToString::to_string));
    if refusals.is_empty() { Ok(()) } else { Err(Failure::usage(refusals.join("\n"))) }
}

fn serve(flags: &Settings, settings: Settings, format: LogFormat) -> Result<(), Failure> {
    let (lingers, builder) = (settings.linger, settings.builder()?);
    signals::runtime()?.block_on(async {
        let stopped = signals::asked_to_stop()?;
        let hangups = signals::asked_to_reload()?;
        let node = builder.start()?;
        announce(&node, format);

        // After a failure the node stays up, to tell clients and probes why.
        let ended = async {
            node.ended().await;
            if node.left().await.is_ok() {
                tracing::info!("left the cluster");
                if lingers {
                    std::future::pending().await
                }
            }
        };
        tokio::select! {
            () = ended => {}
            () = stopped => tracing::info!("stopping"),
            () = keep_reloading(&node, flags, hangups) => {}
        }
        node.left().now_or_never().unwrap_or(Ok(())).map_err(Failure::from)
    })
}

/// On standard output, for whoever has started the node. Engines put that in the log, so it has the log's format.
fn announce(node: &Node, format: LogFormat) {
    let (id, peers) = (node.id(), node.peer_address());
    let [clients, http] = [node.client_address(), node.http_address()]
        .map(|address| address.map(|it| it.to_string()).unwrap_or_default());
    let line = match format {
        LogFormat::Text => format!("node {id} peers {peers} clients {clients} http {http}"),
        LogFormat::Json => {
            json!({ "message": "listening", "node": id.0, "peers": peers, "clients": clients, "http": http })
                .to_string()
        }
    };
    // A node goes on whether or not anyone reads this.
    let _ = writeln!(io::stdout(), "{line}");
}

async fn keep_reloading(node: &Node, flags: &Settings, hangups: impl Stream<Item = ()>) {
    let mut hangups = pin!(hangups);
    while hangups.next().await.is_some() {
        match reload(node, flags.clone()).await {
            Ok(()) => tracing::info!("reloaded the password and any certificate"),
            Err(why) => {
                tracing::error!("cannot reload, so the password and any certificate stay as they were: {why}")
            }
        }
    }
    std::future::pending().await
}

/// On a thread of its own, since a file that hangs must not keep the node from being stopped.
async fn reload(node: &Node, flags: Settings) -> Result<(), Failure> {
    let (access, (done, outcome)) = (node.access(), oneshot::channel());
    let read = move || -> Result<(), Failure> {
        let settings = flags.with_file()?;
        Ok(access.reload(settings.read_password()?.as_deref(), settings.tls()?.as_ref())?)
    };
    thread::Builder::new().name("pgrid-reload".into()).spawn(move || drop(done.send(read())))?;
    outcome.await.map_err(Failure::other)?
}

pub(super) fn keygen(path: Option<&Path>) -> Result<(), Failure> {
    let line = [Secret::generate()?.expose(), b"\n"].concat();
    let Some(path) = path else { return Ok(io::stdout().write_all(&line)?) };
    let created = open_options(true).write(true).create_new(true).open(path);
    let mut file =
        created.map_err(|error| Failure::usage(format!("cannot create {}: {error}", path.display())))?;
    file.write_all(&line)?;
    file.sync_all()?;
    eprintln!(
        "Wrote {}. Copy it to every node, as its --secret-file or else its --password-file.",
        path.display()
    );
    Ok(())
}
