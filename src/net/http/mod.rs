//! The HTTP port: the dashboard, status, metrics and probes. Nothing here changes anything.

mod dashboard;
mod metrics;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use actix_web::body::BoxBody;
use actix_web::dev::{ServerHandle, ServiceRequest, ServiceResponse};
use actix_web::http::Uri;
use actix_web::http::header::{AUTHORIZATION, HOST, WWW_AUTHENTICATE};
use actix_web::middleware::{DefaultHeaders, Next, from_fn};
use actix_web::web::{self, Data};
use actix_web::{App, HttpMessage, HttpRequest, HttpResponse, HttpServer};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::StreamExt;

use super::NodeError;
use super::access::Access;
use super::config::is_loopback;
use super::console::Console;
use super::home::Phase;
use super::secret::Password;
use crate::rules::{RuleFile, Rules};

/// For the body of a request, which no route has a use for.
const BODY_TIME: Duration = Duration::from_secs(2);
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

struct Site {
    console: Console,
    access: Arc<Access>,
    /// The host that it was told to listen on.
    host: String,
}

pub(super) fn start(
    listener: TcpListener,
    host: &str,
    console: Console,
    access: Arc<Access>,
    max_connections: usize,
) -> Result<ServerHandle, NodeError> {
    let (tls, site) = (access.tls()?, Data::new(Site { console, access, host: host.to_owned() }));
    let app = move || {
        let headers = [
            ("Content-Security-Policy", POLICY),
            ("X-Content-Type-Options", "nosniff"),
            ("Cache-Control", "no-store"),
        ];
        App::new()
            .app_data(site.clone())
            .wrap(from_fn(skip_body))
            .wrap(headers.into_iter().fold(DefaultHeaders::new(), DefaultHeaders::add))
            .service(web::resource(["/healthz", "/readyz"]).get(probe).head(probe))
            .service(web::resource(["/", "/status", "/cluster", "/metrics", "/rules"]).get(report))
    };
    let server = HttpServer::new(app).workers(1).max_connections(max_connections).disable_signals();
    let server = match tls {
        Some(tls) => server.listen_rustls_0_23(listener, tls),
        None => server.listen(listener),
    };
    let server = server.map_err(NodeError::system("cannot serve HTTP"))?.run();
    let handle = server.handle();
    actix_rt::spawn(server);
    Ok(handle)
}

/// actix-web would wait for ever for the end of a chunked body.
async fn skip_body(mut request: ServiceRequest, next: Next<BoxBody>) -> actix_web::Result<ServiceResponse> {
    let mut body = request.take_payload();
    let skip = async { while let Some(Ok(_)) = body.next().await {} };
    if tokio::time::timeout(BODY_TIME, skip).await.is_ok() {
        return next.call(request).await;
    }
    // It closes the connection only if the body is still held as the response is sent.
    let mut response = HttpResponse::RequestTimeout().finish();
    response.extensions_mut().insert(body);
    Ok(request.into_response(response))
}

/// Probes need no password, so they say no more than yes or no.
async fn probe(site: Data<Site>, request: HttpRequest) -> HttpResponse {
    let is_well = match *site.console.phase.borrow() {
        Phase::Ready => true,
        Phase::Failed(_) | Phase::Duplicate(_) => false,
        _ => request.match_info().as_str() == "/healthz",
    };
    if is_well {
        HttpResponse::Ok().body("ok\n")
    } else {
        HttpResponse::ServiceUnavailable().body("not ok\n")
    }
}

async fn report(site: Data<Site>, request: HttpRequest) -> HttpResponse {
    if site.access.password().is_some_and(|password| !is_authorized(&request, password)) {
        return HttpResponse::Unauthorized()
            .insert_header((WWW_AUTHENTICATE, "Basic realm=\"pgrid\""))
            .body("the password is needed\n");
    }
    if site.access.password().is_none() && !is_addressed_to(&request, &site.host) {
        return HttpResponse::Forbidden().body("with no password, this node answers only as localhost\n");
    }
    let response = respond(&site.console, request.match_info().as_str()).await;
    response.unwrap_or_else(|why| HttpResponse::ServiceUnavailable().body(why))
}

async fn respond(console: &Console, route: &str) -> Result<HttpResponse, String> {
    let mut page = HttpResponse::Ok();
    Ok(match route {
        "/status" => page.json(console.status().await?),
        "/cluster" => page.json(console.cluster().await?),
        "/metrics" => {
            let metrics = metrics::render(&console.status().await?, &console.meter);
            page.content_type(prometheus::TEXT_FORMAT).body(metrics.map_err(|error| error.to_string())?)
        }
        "/rules" => page.content_type("text/plain; charset=utf-8").body(rule_file(&console.rules().await?)),
        _ => {
            let dashboard = dashboard::render(&console.cluster().await?, &console.rules().await?);
            page.content_type("text/html; charset=utf-8").body(dashboard.into_string())
        }
    })
}

/// With the parameters that were set apart from it, as comments.
fn rule_file(rules: &Rules) -> String {
    let RuleFile { text, overrides, .. } = rules.file();
    let comment = |(name, value): &(String, String)| {
        format!("# --set {}={}\n", name.escape_debug(), value.escape_debug())
    };
    overrides.iter().map(comment).chain([text]).collect()
}

/// Any web page can have its own name resolve to loopback, but its requests still carry that name.
fn is_addressed_to(request: &HttpRequest, own_host: &str) -> bool {
    let is_ours = |host: &str| is_loopback(host) || host.eq_ignore_ascii_case(own_host);
    let in_header =
        request.headers().get(HOST).map(|named| Uri::try_from(named.as_bytes()).unwrap_or_default());
    request.uri().host().is_none_or(is_ours)
        && in_header.is_none_or(|named| named.host().is_some_and(is_ours))
}

fn is_authorized(request: &HttpRequest, password: Password) -> bool {
    offered_password(request).is_some_and(|offered| password.matches(&offered))
}

/// From Basic authentication with any user name, or a bearer token.
fn offered_password(request: &HttpRequest) -> Option<Vec<u8>> {
    let mut words = request.headers().get(AUTHORIZATION)?.as_bytes().splitn(2, |&byte| byte == b' ');
    let (scheme, credentials) = (words.next()?, words.next()?);
    if scheme.eq_ignore_ascii_case(b"bearer") {
        return Some(credentials.into());
    }
    let pair = BASE64_STANDARD.decode(credentials).ok().filter(|_| scheme.eq_ignore_ascii_case(b"basic"))?;
    Some(pair.splitn(2, |&byte| byte == b':').nth(1)?.to_vec())
}
