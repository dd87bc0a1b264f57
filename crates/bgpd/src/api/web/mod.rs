//! The web page, which is built into the binary and loads nothing from elsewhere.

use axum::Router;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::routing::get;

use crate::engine::EngineHandle;

const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) fn router() -> Router<EngineHandle> {
    let files = [
        ("/", "text/html; charset=utf-8", include_str!("index.html")),
        ("/weir.css", "text/css; charset=utf-8", include_str!("weir.css")),
        ("/weir.js", "text/javascript; charset=utf-8", include_str!("weir.js")),
        ("/chart.js", "text/javascript; charset=utf-8", include_str!("chart.js")),
    ];
    files.into_iter().fold(Router::new(), |router, (path, kind, content)| {
        let headers = [(CONTENT_TYPE, kind), (CONTENT_SECURITY_POLICY, POLICY), (CACHE_CONTROL, "no-cache")];
        router.route(path, get((headers, content)))
    })
}
