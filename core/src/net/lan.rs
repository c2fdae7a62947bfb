//! Announces and finds providers on the local network, by mDNS. An announcement proves nothing:
//! whoever uses one checks the key.

use std::{
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use mdns_sd::{Receiver, ServiceDaemon, ServiceEvent, ServiceInfo};

use crate::base::error::{Code, Error, Result};
use crate::keys::identity::Identity;
use crate::net::tunnel::hello::Device;

const SERVICE: &str = "_lookback._tcp.local.";
/// How long a search lasts. mDNS repeats a question after one second, so this survives a lost
/// packet.
const PATIENCE: Duration = Duration::from_millis(1600);
const MAX_ANSWERS: usize = 256;

/// Tells the local network of this provider's key and address, until it is dropped.
pub struct Announcement(ServiceDaemon);

impl Drop for Announcement {
    fn drop(&mut self) {
        let _ = self.0.shutdown();
    }
}

impl Announcement {
    /// Starts to announce the address that the provider listens on. It gives `None` for a loopback
    /// address, which nobody else can reach.
    pub fn start(identity: &Identity, listening: SocketAddr) -> Result<Option<Self>> {
        if listening.ip().to_canonical().is_loopback() {
            return Ok(None);
        }
        let info = service_info(identity, listening).map_err(cannot_announce)?;
        let announcement = Self(ServiceDaemon::new().map_err(cannot_announce)?);
        announcement.0.register(info).map_err(cannot_announce)?;
        Ok(Some(announcement))
    }
}

fn cannot_announce(error: mdns_sd::Error) -> Error {
    Error::new(Code::Io, format!("cannot announce on the LAN: {error}"))
}

fn service_info(identity: &Identity, listening: SocketAddr) -> mdns_sd::Result<ServiceInfo> {
    let npub = identity.npub().to_string();
    let callsign = identity.callsign().to_string();
    let name = format!("lookback-{}", &npub[5..21]);
    let everywhere = listening.ip().is_unspecified();
    let addresses = if everywhere {
        Vec::new()
    } else {
        vec![listening.ip()]
    };
    let properties = [("npub", &*npub), ("callsign", &*callsign)];
    let info = ServiceInfo::new(
        SERVICE,
        &name,
        &format!("{name}.local."),
        &addresses[..],
        listening.port(),
        &properties[..],
    )?;
    if everywhere {
        return Ok(info.enable_addr_auto());
    }
    Ok(info)
}

/// Yields what the network says of our service until a deadline. Dropping it ends the search.
struct Search {
    daemon: ServiceDaemon,
    /// It is absent if the search could not be started.
    events: Option<Receiver<ServiceEvent>>,
    deadline: Instant,
}

impl Search {
    fn start() -> Option<Self> {
        let daemon = ServiceDaemon::new().ok()?;
        let events = daemon.browse(SERVICE).ok();
        let deadline = Instant::now() + PATIENCE;
        Some(Self {
            daemon,
            events,
            deadline,
        })
    }
}

impl Iterator for Search {
    type Item = ServiceEvent;

    fn next(&mut self) -> Option<ServiceEvent> {
        self.events.as_ref()?.recv_deadline(self.deadline).ok()
    }
}

impl Drop for Search {
    fn drop(&mut self) {
        let _ = self.daemon.shutdown();
    }
}

/// Each device that answers within a moment, with one of its addresses as a URL. A device may come
/// several times.
pub(crate) fn neighbours() -> impl Iterator<Item = (Device, String)> {
    let events = Search::start().into_iter().flatten();
    events.filter_map(addresses_in).flatten().take(MAX_ANSWERS)
}

/// The device that an event describes, once for each address at which it can be reached.
fn addresses_in(event: ServiceEvent) -> Option<Vec<(Device, String)>> {
    let ServiceEvent::ServiceResolved(service) = event else {
        return None;
    };
    let device = Device {
        callsign: service.get_property_val_str("callsign")?.parse().ok()?,
        npub: service.get_property_val_str("npub")?.parse().ok()?,
    };
    let mut found = Vec::new();
    for address in service.get_addresses() {
        let ip = address.to_ip_addr();
        if is_usable(ip) {
            let url = format!("http://{}", SocketAddr::new(ip, service.get_port()));
            found.push((device.clone(), url));
        }
    }
    Some(found)
}

fn is_usable(ip: IpAddr) -> bool {
    // A URL cannot name the interface that a link-local IPv6 address needs.
    let needs_interface = matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
    !ip.is_loopback() && !needs_interface
}
