//! Opens connections: TCP, TLS, the login and the database.

use std::io;
use std::sync::Arc;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, RedisConnectionInfo, Value};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::{Failure, Outcome};
use crate::config::{ClientIdentity, Secret, Trust};

/// Calls that may queue on one connection before further ones wait their turn.
const QUEUE: usize = 1024;

#[derive(Clone)]
pub struct Dialer {
    pub tls: Option<TlsConnector>,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub database: u32,
}

/// Pipelines the calls of one runtime. It never reconnects, and so never sends anything twice.
pub(super) struct Connection {
    pub pipeline: MultiplexedConnection,
    driver: JoinHandle<()>,
}

impl Connection {
    pub fn is_closed(&self) -> bool {
        self.driver.is_finished()
    }

    async fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> io::Result<Self> {
        let config = AsyncConnectionConfig::new().set_response_timeout(None).set_pipeline_buffer_size(QUEUE);
        let plain = RedisConnectionInfo::default().set_skip_set_lib_name();
        let opened = MultiplexedConnection::new_with_config(&plain, stream, config).await;
        let (pipeline, driver) = opened.map_err(io::Error::other)?;
        Ok(Self { pipeline, driver: tokio::spawn(driver) })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Dialer {
    pub(super) async fn dial(&self, address: &str) -> Result<Connection, Failure> {
        let failed = |outcome, cause: String| Failure::new(outcome, format!("cannot connect to {address}: {cause}"));
        let connection = self.connect(address).await.map_err(|error| {
            let is_about_tls = error.kind() == io::ErrorKind::InvalidData;
            failed(if is_about_tls { Outcome::Denied } else { Outcome::NotRun }, error.to_string())
        })?;
        for (command, refusal) in self.greeting() {
            match connection.pipeline.clone().send_packed_command(&command).await {
                // The rest of its text can quote the command, and so the password.
                Ok(Value::ServerError(error)) => {
                    return Err(failed(Outcome::Denied, format!("{refusal} ({})", error.code())));
                }
                Ok(_) => {}
                Err(error) => return Err(failed(Outcome::NotRun, error.to_string())),
            }
        }
        Ok(connection)
    }

    async fn connect(&self, address: &str) -> io::Result<Connection> {
        let (host, port) = split(address).ok_or(io::ErrorKind::InvalidInput)?;
        let stream = TcpStream::connect((host, port)).await?;
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return Connection::over(stream).await };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Connection::over(tls.connect(name, stream).await?).await
    }

    fn greeting(&self) -> Vec<(Cmd, &'static str)> {
        let mut commands = Vec::new();
        if self.user.is_some() || self.password.is_some() {
            let mut login = redis::cmd("AUTH");
            login.arg(&self.user).arg(self.password.as_ref().map_or("", Secret::expose));
            commands.push((login, "it does not accept the user and password"));
        }
        if self.database != 0 {
            let mut select = redis::cmd("SELECT");
            select.arg(self.database);
            commands.push((select, "it does not let this user select that database"));
        }
        commands
    }
}

/// Redis writes an IPv6 address without brackets, and so do we.
pub(super) fn split(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    Some((host, port.parse().ok()?))
}

pub fn tls_connector(trust: &Trust, identity: Option<&ClientIdentity>) -> Result<TlsConnector, String> {
    let mut config = trust.client().map_err(|error| format!("cannot set up TLS: {error}"))?;
    config.alpn_protocols.clear();
    if let Some(identity) = identity {
        identity.add_to(&mut config);
    }
    Ok(TlsConnector::from(Arc::new(config)))
}
