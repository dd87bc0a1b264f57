//! Every route of the API.

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;

use super::handlers::{self, Done};
use super::openapi::Routes;
use super::{hop_by_hop, metrics, model, services, te, tunnels, virtual_peering, web};
use crate::engine::EngineHandle;
use crate::events::Event;

/// Some 300,000 prefixes of traffic. An MRT file is not held whole, and has a limit of its own.
const MAX_BODY_BYTES: usize = 16 << 20;
const MRT: &str = "application/octet-stream";

pub(super) fn router() -> Router<EngineHandle> {
    let mut routes = Routes::new();
    reading(&mut routes);
    operating(&mut routes);
    traffic_engineering(&mut routes);
    let missing = async || handlers::failure(StatusCode::NOT_FOUND, "the API has no such route".to_owned());
    routes
        .finish("/v1/openapi.json")
        .merge(web::router())
        .fallback(missing)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(axum::middleware::map_response(handlers::as_json))
}

fn reading(api: &mut Routes) {
    api.add("GET /v1/status", "Totals of the RIB and the kernel", handlers::status).answers::<model::Status>();
    api.add("GET /v1/neighbors", "All neighbors, or one", handlers::neighbors)
        .query::<String>(&["address"])
        .answers::<Vec<model::Neighbor>>();
    api.add("GET /v1/routes", "Paths, streamed in address order", handlers::routes)
        .query::<String>(&["target", "neighbor", "advertised", "community"])
        .query::<bool>(&["rejected"])
        .answers::<Vec<model::Route>>();
    api.add("GET /v1/explain", "Why a prefix or an address is routed as it is", handlers::explain)
        .query::<String>(&["target"])
        .answers::<model::Explanation>();
    api.add("GET /v1/explain.txt", "The same, as `weir explain` words it", handlers::explain_in_words)
        .query::<String>(&["target"])
        .gives::<String>("text/plain");
    api.add("GET /v1/rpki", "The RPKI caches", services::caches).answers::<Vec<services::Cache>>();
    api.add("GET /v1/monitoring", "BMP and the MRT archive", services::monitoring).answers::<services::Monitoring>();
    api.add("GET /v1/mrt", "The accepted paths as TABLE_DUMP_V2", handlers::dump).gives::<String>(MRT);
    api.add("GET /v1/events", "What happens from now on, as server-sent events", handlers::events)
        .gives::<Event>("text/event-stream");
    api.add("GET /metrics", "Metrics for Prometheus", metrics::scrape).gives::<String>("text/plain");
}

fn operating(api: &mut Routes) {
    api.add(
        "POST /v1/neighbors/{address}/{action}",
        "Start, stop, drain, reset or refresh a session",
        handlers::operate,
    )
    .path::<String>("address")
    .path::<model::NeighborAction>("action")
    .query::<String>(&["reason"])
    .answers::<Done>();
    api.add("PUT /v1/networks/{*prefix}", "Originate a prefix", handlers::announce)
        .path::<String>("prefix")
        .query::<bool>(&["blackhole"])
        .answers::<Done>();
    api.add("DELETE /v1/networks/{*prefix}", "Stop originating a prefix", handlers::withdraw)
        .path::<String>("prefix")
        .answers::<Done>();
    api.add("POST /v1/reload", "Read the configuration file again", handlers::reload)
        .query::<bool>(&["dry_run"])
        .query::<String>(&["confirm_within"])
        .answers::<model::Reload>();
    api.add("POST /v1/confirm", "Keep a configuration that is on trial", handlers::confirm).answers::<Done>();
    api.add("POST /v1/stop", "Stop the daemon", handlers::stop).query::<bool>(&["graceful"]).answers::<Done>();
    api.add("POST /v1/mrt", "Add the routes of an uncompressed MRT file", handlers::load)
        .query::<String>(&["ipv4_next_hop", "ipv6_next_hop"])
        .query::<bool>(&["allow_as_sets"])
        .takes::<String>(MRT)
        .answers::<model::MrtLoad>();
    api.add("DELETE /v1/mrt", "Remove all loaded routes", handlers::unload).answers::<Done>();
}

fn traffic_engineering(api: &mut Routes) {
    api.add("GET /v1/links", "Load per link", te::links).answers::<Vec<te::Link>>();
    api.add("GET /v1/links/history", "Load per link in past intervals", te::link_history)
        .answers::<Vec<te::LinkHistory>>();
    api.add("GET /v1/traffic", "The heaviest prefixes and source ASes", te::traffic)
        .query::<u32>(&["top"])
        .answers::<te::Traffic>();
    api.add("POST /v1/traffic", "Add bytes to the present interval", te::add_traffic)
        .takes::<te::Posted>("application/json")
        .answers::<Done>();
    api.add("GET /v1/traffic.csv", "The demand of past intervals", te::history)
        .query::<u64>(&["since"])
        .gives::<String>("text/csv");
    api.add("GET /v1/exporters", "Flow exporters and sampled interfaces", te::exporters).answers::<te::Exporters>();
    api.add("GET /v1/steering", "What is steered and why", te::steering).answers::<te::SteeringReport>();
    api.add("POST /v1/te/{action}", "Decide now, pause, resume or clear", te::operate)
        .path::<te::TeAction>("action")
        .answers::<te::SteeringReport>();
    api.add("GET /v1/peerings", "Virtual peerings", virtual_peering::list).answers::<virtual_peering::Peerings>();
    api.add("GET /v1/tunnels", "Tunnels and their health", tunnels::list).answers::<Vec<tunnels::Tunnel>>();
    api.add("GET /v1/hop-by-hop", "Next hops, prices and splits", hop_by_hop::report).answers::<hop_by_hop::Report>();
}
