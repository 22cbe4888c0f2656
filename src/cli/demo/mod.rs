//! `tiergate demo`: a policy in front of a sample API, with credentials that exist nowhere else.

mod sample_api;
mod tour;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use jsonwebtoken::{EncodingKey, Header};
use serde_json::json;

use super::{Error, Outcome, TimeSource, accept, block_on, policy_source, print, toml_string};
use crate::config::{Config, Secret, SourceFile, parse_policy};
use crate::limit::{DAY, Micros, SECOND};
use crate::policy::{Plan, Policy};
use crate::server;
use crate::telemetry::logs;
use tour::Tour;

const ADMIN_TOKEN: &str = "demo-admin";

#[derive(clap::Args)]
pub(super) struct Args {
    /// A shipped policy's name, or a policy file
    #[arg(long, default_value = "starter", value_name = "NAME|FILE")]
    policy: String,
    /// Where to listen [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// Where the admin listener is [default: 127.0.0.1:9090, or a free port]
    #[arg(long, value_name = "ADDRESS")]
    admin: Option<SocketAddr>,
    #[command(flatten)]
    time: TimeSource,
}

/// A plan's demo customer.
struct Account {
    plan: String,
    key: String,
    token: String,
}

pub(super) fn run(args: &Args) -> Outcome {
    let source = policy_source(&args.policy)?;
    let policy = Arc::new(accept(parse_policy(&source))?);
    let clock = args.time.clock();
    let failed = |error: &dyn std::error::Error| Error::Failed(format!("cannot start the demo: {error}"));
    let folder = tempfile::Builder::new().prefix("tiergate-demo-").tempdir().map_err(|error| failed(&error))?;
    let secret = Secret::generate("");
    let accounts: Result<Vec<_>, _> = policy.plans.iter().map(|plan| account(plan, &secret, clock.now())).collect();
    let accounts = accounts.map_err(|error| failed(&error))?;
    logs::init(false);
    block_on(async {
        let upstream = sample_api::start(Arc::clone(&policy)).await.map_err(|error| failed(&error))?;
        let gateway = SourceFile::new("the demo's gateway.toml", gateway_toml(args, upstream, &secret, &policy));
        // Its only new warnings are about the short demo credentials.
        let (config, _) = Config::parse(&gateway, folder.path(), Some(&source)).map_err(Error::Config)?;
        let on_ready = |addresses: &_| {
            let script = tour::script(&args.policy);
            print(&Tour { name: &source.name, script, policy: &policy, accounts: &accounts, addresses }.to_string())
        };
        server::run(config, clock, on_ready).await.map_err(Error::Failed)
    })
}

fn demo_name(plan: &Plan) -> String {
    format!("demo-{}", plan.name)
}

fn account(plan: &Plan, secret: &Secret, now: Micros) -> jsonwebtoken::errors::Result<Account> {
    let expires = (now + 30 * DAY) / SECOND;
    let claims = json!({"sub": "demo-user", "tenant": demo_name(plan), "plan": plan.name, "exp": expires});
    let token =
        jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(secret.expose().as_bytes())?)?;
    Ok(Account { plan: plan.name.clone(), key: demo_name(plan), token })
}

fn gateway_toml(args: &Args, upstream: SocketAddr, secret: &Secret, policy: &Policy) -> String {
    let listen = args.listen.unwrap_or_else(|| usual_or_free(8080));
    let admin = args.admin.unwrap_or_else(|| usual_or_free(9090));
    let secret = secret.expose();
    let mut text = format!(
        "listen = \"{listen}\"\nupstream = \"http://{upstream}\"\n\
         admin = {{ listen = \"{admin}\", token = \"{ADMIN_TOKEN}\" }}\n\
         auth.jwt.secret = \"{secret}\"\ntimeouts.drain = \"1s\"\n"
    );
    for plan in &policy.plans {
        let (name, plan) = (toml_string(&demo_name(plan)), toml_string(&plan.name));
        text += &format!("[tenants.{name}]\nplan = {plan}\n[[keys]]\nid = {name}\nkey = {name}\ntenant = {name}\n");
    }
    text
}

fn usual_or_free(port: u16) -> SocketAddr {
    let is_free = TcpListener::bind(("127.0.0.1", port)).is_ok();
    SocketAddr::from(([127, 0, 0, 1], if is_free { port } else { 0 }))
}
