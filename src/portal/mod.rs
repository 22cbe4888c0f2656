//! The portal's listener: the page on which a customer looks after its own account, and that page's routes.
//!
//! No route names a tenant. Each takes it from the link's token, as a [`Customer`](access::Customer).

mod access;
mod account;
mod billing;
mod caps;
mod keys;
mod new_key;
mod page;
mod rate_limit;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post, put};
use http::StatusCode;

use crate::admin::{Problem, change};
use crate::admission::{CurrentLimiter, Limiter};
use crate::billing::stripe;
use rate_limit::RateLimits;

const LARGEST_BODY: usize = 8 << 10;
/// The listener is public, so no client may keep a connection busy by sending its body slowly.
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Portal {
    limiter: CurrentLimiter,
    address: SocketAddr,
    rate_limits: Arc<RateLimits>,
}

impl Portal {
    pub fn new(limiter: CurrentLimiter, address: SocketAddr) -> Self {
        Self { limiter, address, rate_limits: Arc::default() }
    }

    /// Without a token. A reload keeps `[portal]` for as long as this listener runs.
    fn url(&self, limiter: &Limiter) -> String {
        limiter.settings.portal.as_ref().map(|portal| portal.url(self.address)).unwrap_or_default()
    }
}

pub fn router(portal: Portal) -> Router {
    let guarded = Router::new()
        .route("/v1/account", get(account::show))
        .route("/v1/usage", get(account::usage))
        .route("/v1/history", get(account::history))
        .route("/v1/refusals", get(account::refusals))
        .route("/v1/grants", get(account::grants))
        .route("/v1/billing", get(billing::offers))
        .route("/v1/billing/plan", post(billing::buy_plan))
        .route("/v1/billing/pack", post(billing::buy_pack))
        .route("/v1/billing/page", post(billing::page))
        .route("/v1/caps/{limit}", put(caps::set))
        .route("/v1/keys", get(keys::list).post(keys::create))
        .route("/v1/keys/{id}", delete(keys::revoke))
        .route("/v1/keys/{id}/rotate", post(keys::rotate))
        .layer(middleware::from_fn(read_body))
        .layer(middleware::from_fn(change::run_to_completion))
        .route_layer(middleware::from_fn_with_state(portal.clone(), access::require));
    let open = Router::new().route("/healthz", get(async || "ok\n")).route("/stripe", post(stripe_webhook));
    open.merge(page::files(&portal.limiter))
        .merge(guarded)
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "There is no such route."))
        .with_state(portal)
}

/// Its signature stands in for a token.
async fn stripe_webhook(State(portal): State<Portal>, request: Request) -> impl IntoResponse {
    stripe::webhook::receive(&portal.limiter.load(), request).await
}

async fn read_body(request: Request, next: Next) -> Response {
    let (head, body) = request.into_parts();
    let problem = match tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, LARGEST_BODY)).await {
        Ok(Ok(body)) => return next.run(Request::from_parts(head, body.into())).await,
        Ok(Err(_)) => Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "The body is over 8 KiB, or broke off."),
        Err(_) => Problem::new(StatusCode::REQUEST_TIMEOUT, "The body did not arrive in time."),
    };
    problem.into_response()
}
