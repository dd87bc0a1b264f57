//! Who may ask what over TCP.
//!
//! A change needs the token in a header, which no browser adds by itself and no other site may add. Reading needs none,
//! so a page of another site is kept from it twice over: by where the browser says that the request comes from, and by
//! the name that it used, since a site can point a name of its own at this address.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{self, AsHeaderName};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use sha2::{Digest, Sha256};

use super::handlers::failure;
use crate::config::Api;

pub(super) async fn admit(State(config): State<Arc<Api>>, request: Request, next: Next) -> Response {
    let mut response = match refusal(&config, &request) {
        Some((status, cause)) => failure(status, cause.to_owned()),
        None => next.run(request).await,
    };
    let challenge = (response.status() == StatusCode::UNAUTHORIZED).then_some((header::WWW_AUTHENTICATE, "Bearer"));
    let headers = [(header::X_CONTENT_TYPE_OPTIONS, "nosniff")].into_iter().chain(challenge);
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn text(request: &Request, name: impl AsHeaderName) -> Option<&str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or_default())
}

fn refusal(config: &Api, request: &Request) -> Option<(StatusCode, &'static str)> {
    let (host, forbidden) = (text(request, header::HOST), |cause| Some((StatusCode::FORBIDDEN, cause)));
    let origin = text(request, header::ORIGIN).map(|origin| origin.split_once("://").map(|(_, host)| host));
    let elsewhere = text(request, "sec-fetch-site").is_some_and(|site| site.ends_with("-site"));
    // A link to the page is harmless.
    if (elsewhere || origin.is_some_and(|origin| origin != host)) && request.uri().path() != "/" {
        return forbidden("requests from other sites are refused");
    }
    let agent = text(request, header::USER_AGENT).unwrap_or_default();
    let is_browser =
        agent.starts_with("Mozilla/") || text(request, header::ACCEPT_LANGUAGE).is_some_and(|it| it != "*");
    if is_browser && !host.and_then(|host| host.parse().ok()).is_some_and(|host| is_ours(config, &host)) {
        return forbidden("a browser must use an address, or a name that is listed in `hosts` under [api]");
    }
    if request.method().is_safe() {
        return None;
    }
    let Some(token) = &config.token else {
        return forbidden("changes are accepted only on the Unix socket, unless [api] has a `token`");
    };
    let given = text(request, header::AUTHORIZATION).and_then(|value| value.split_once(' '));
    // Digests are compared, so that the time taken says nothing of the token.
    let is_right = |(scheme, given): (&str, &str)| {
        scheme.eq_ignore_ascii_case("bearer") && Sha256::digest(given.trim()) == Sha256::digest(token.as_bytes())
    };
    (!given.is_some_and(is_right)).then_some((StatusCode::UNAUTHORIZED, "a change needs `Authorization: Bearer TOKEN`"))
}

fn is_ours(config: &Api, authority: &Authority) -> bool {
    let (host, mut names) = (authority.host(), config.hosts.iter().map(String::as_str).chain(["localhost"]));
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() || names.any(|name| name.eq_ignore_ascii_case(host))
}
