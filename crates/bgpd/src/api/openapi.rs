//! Builds the router and its OpenAPI description together, so that neither can have a route that the other lacks.

use axum::Router;
use axum::handler::Handler;
use axum::http::Method;
use axum::routing::{MethodFilter, get, on};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

use super::model::Failure;
use crate::engine::EngineHandle;

const JSON: &str = "application/json";

pub(super) struct Routes {
    router: Router<EngineHandle>,
    paths: Value,
    schemas: SchemaGenerator,
}

/// The description of the route that was added last.
pub(super) struct Operation<'a> {
    value: &'a mut Value,
    schemas: &'a mut SchemaGenerator,
}

impl Routes {
    pub(super) fn new() -> Self {
        let settings = SchemaSettings::draft2020_12().with(|it| it.definitions_path = "/components/schemas".into());
        Self { router: Router::new(), paths: json!({}), schemas: settings.into_generator() }
    }

    /// `request` is a method and a path, as in `GET /v1/status`.
    pub(super) fn add<H: Handler<T, EngineHandle>, T: 'static>(
        &mut self,
        request: &str,
        summary: &str,
        handler: H,
    ) -> Operation<'_> {
        let (method, path) = request.split_once(' ').expect("a method and a path");
        let filter = method.parse::<Method>().ok().and_then(|it| MethodFilter::try_from(it).ok()).expect("a method");
        self.router = std::mem::take(&mut self.router).route(path, on(filter, handler));
        let failure =
            json!({"description": "Refused", "content": {JSON: {"schema": self.schemas.subschema_for::<Failure>()}}});
        let value = &mut self.paths[path.replace('*', "")][method.to_lowercase()];
        *value = json!({"summary": summary, "parameters": [], "responses": {"4XX": failure}});
        if filter != MethodFilter::GET {
            value["security"] = json!([{"token": []}]);
        }
        Operation { value, schemas: &mut self.schemas }
    }

    /// Adds the description itself.
    pub(super) fn finish(mut self, path: &str) -> Router<EngineHandle> {
        let token = json!({"type": "http", "scheme": "bearer", "description": "Needed over TCP only"});
        let description = axum::Json(json!({
            "openapi": "3.1.0",
            "info": {"title": "Weir", "version": env!("CARGO_PKG_VERSION")},
            "paths": self.paths,
            "components": {"schemas": self.schemas.take_definitions(true), "securitySchemes": {"token": token}},
        }));
        self.router.route(path, get(description))
    }
}

impl Operation<'_> {
    fn parameter(self, name: &str, place: &str, schema: Value) -> Self {
        let parameter = json!({"name": name, "in": place, "required": place == "path", "schema": schema});
        self.value["parameters"].as_array_mut().into_iter().for_each(|all| all.push(parameter.clone()));
        self
    }

    pub(super) fn path<T: JsonSchema>(self, name: &str) -> Self {
        let schema = self.schemas.subschema_for::<T>();
        self.parameter(name, "path", schema.to_value())
    }

    pub(super) fn query<T: JsonSchema>(self, names: &[&str]) -> Self {
        let schema = self.schemas.subschema_for::<T>().to_value();
        names.iter().fold(self, |operation, name| operation.parameter(name, "query", schema.clone()))
    }

    pub(super) fn takes<T: JsonSchema>(self, media_type: &str) -> Self {
        self.value["requestBody"] = json!({"content": {media_type: {"schema": self.schemas.subschema_for::<T>()}}});
        self
    }

    pub(super) fn gives<T: JsonSchema>(self, media_type: &str) {
        let content = json!({media_type: {"schema": self.schemas.subschema_for::<T>()}});
        self.value["responses"]["200"] = json!({"description": "Done", "content": content});
    }

    pub(super) fn answers<T: JsonSchema>(self) {
        self.gives::<T>(JSON);
    }
}
