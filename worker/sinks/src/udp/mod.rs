//! The column `value`, one datagram for each row.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use arrow::array::{AsArray, BinaryArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use async_trait::async_trait;
use lockstep_connector::sink::{Rejection, SinkBatch, SinkContext, Writer};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::Setting;
use lockstep_sql_types::types;
use tokio::net::UdpSocket;

use crate::open::SinkFactory;

/// The largest UDP payload in an IPv4 packet.
const MAX_DATAGRAM_BYTES: usize = 65_507;
const DEADLINE: Duration = Duration::from_secs(30);
/// How long an address is used before its name is looked up again. Nothing else would tell that a receiver has moved.
const LOOKUP_INTERVAL: Duration = Duration::from_secs(30);

struct Udp {
    address: Setting,
    secrets: Secrets,
    column: usize,
    route: Option<Route>,
}

/// The socket is not connected, because it would then report a closed port on some later, unrelated datagram.
struct Route {
    socket: UdpSocket,
    receiver: SocketAddr,
    looked_up: Instant,
}

pub(crate) const FACTORY: SinkFactory = SinkFactory::new(writer);

/// The writer of a `udp` sink.
pub fn writer(context: &SinkContext) -> Result<Box<dyn Writer>> {
    let spec = context.output.sink.udp.as_ref().ok_or_else(|| Error::Invalid("sink.udp is not set".into()))?;
    if let Some(address) = spec.address.literal() {
        check_address(address)?;
    }
    let mut columns = context.schema.fields().iter().enumerate();
    let Some((column, field)) = columns.find(|(_, field)| field.name().eq_ignore_ascii_case("value")) else {
        return Err(Error::Invalid("sink.udp sends the column `value`, and the query has none; add `AS value`".into()));
    };
    if !matches!(field.data_type(), DataType::Utf8 | DataType::Binary) {
        return Err(Error::Invalid(format!(
            "sink.udp needs `value` to be STRING or BINARY, and it is {}; cast it, or use to_json",
            types::sql_name(field.data_type())
        )));
    }
    Ok(Box::new(Udp { address: spec.address.clone(), secrets: context.secrets.clone(), column, route: None }))
}

fn check_address(address: &str) -> Result<()> {
    match address.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
        Some((host, Ok(1..))) if !host.is_empty() && !host.contains('/') => Ok(()),
        _ => Err(Error::Invalid("sink.udp.address is not host:port; write it as statsd:8125".into())),
    }
}

async fn within_deadline<T>(what: &str, work: impl Future<Output = io::Result<T>>) -> Result<T> {
    (tokio::time::timeout(DEADLINE, work).await.map_err(io::Error::from).flatten())
        .map_err(|error| Error::Outage(format!("sink.udp.address cannot be {what}: {error}")))
}

impl Route {
    async fn to(address: &str) -> io::Result<Self> {
        // A receiver that listens on one family only gives no sign, and that is most often IPv4.
        let found = tokio::net::lookup_host(address).await?.min_by_key(SocketAddr::is_ipv6);
        let receiver = found.ok_or_else(|| io::Error::other("the name has no address"))?;
        let socket = match receiver {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?,
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?,
        };
        Ok(Self { socket, receiver, looked_up: Instant::now() })
    }
}

impl Udp {
    async fn route(&mut self) -> Result<&Route> {
        let route = match self.route.take().filter(|route| route.looked_up.elapsed() < LOOKUP_INTERVAL) {
            Some(route) => route,
            None => {
                let address = self.secrets.resolve(&self.address)?;
                check_address(&address)?;
                within_deadline("looked up", Route::to(&address)).await?
            }
        };
        Ok(self.route.insert(route))
    }

    fn values(&self, batch: &SinkBatch) -> Result<BinaryArray> {
        let values = cast(batch.rows.column(self.column), &DataType::Binary);
        Ok(values.map_err(|error| Error::Invalid(error.to_string()))?.as_binary().clone())
    }
}

fn rejections(values: &BinaryArray) -> impl Iterator<Item = Rejection> {
    values.iter().enumerate().filter_map(|(row, value)| {
        let reason = match value?.len() {
            ..=MAX_DATAGRAM_BYTES => return None,
            bytes => format!("`value` has {bytes} bytes, and a datagram holds {MAX_DATAGRAM_BYTES}"),
        };
        Some(Rejection { row, reason })
    })
}

#[async_trait]
impl Writer for Udp {
    async fn target(&mut self) -> Result<String> {
        Ok("udp".into())
    }

    async fn write(&mut self, batch: &SinkBatch) -> Result<()> {
        let values = self.values(batch)?;
        if let Some(rejection) = rejections(&values).next() {
            return Err(Error::Rejected(rejection.reason));
        }
        let route = self.route().await?;
        for value in values.iter().flatten() {
            within_deadline("sent to", route.socket.send_to(value, route.receiver)).await?;
        }
        Ok(())
    }

    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        self.route().await?;
        Ok(rejections(&self.values(batch)?).collect())
    }
}
