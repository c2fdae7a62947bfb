//! Providers on the local network, by mDNS. An announcement proves nothing: whoever uses one checks the key.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use mdns_sd::{ServiceDaemon, ServiceEvent, ServiceInfo};

use crate::base::error::{Code, Error, Result};
use crate::keys::identity::Identity;
use crate::net::tunnel::hello::Device;

const SERVICE: &str = "_lookback._tcp.local.";
/// A question is repeated after one second, so this survives a lost packet.
const PATIENCE: Duration = Duration::from_millis(1600);
const MAX_ANSWERS: usize = 256;

/// Dropping it ends the announcement.
pub struct Announcement(ServiceDaemon);

impl Drop for Announcement {
    fn drop(&mut self) {
        let _ = self.0.shutdown();
    }
}

impl Announcement {
    /// `None` for a loopback address, which nobody else can reach.
    pub fn start(identity: &Identity, listening: SocketAddr) -> Result<Option<Self>> {
        if listening.ip().to_canonical().is_loopback() {
            return Ok(None);
        }
        let (npub, callsign) = (identity.npub().to_string(), identity.callsign().to_string());
        let name = format!("lookback-{}", &npub[5..21]);
        let start = || {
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
            let announcement = Self(ServiceDaemon::new()?);
            announcement
                .0
                .register(if everywhere {
                    info.enable_addr_auto()
                } else {
                    info
                })
                .map(|()| Some(announcement))
        };
        start()
            .map_err(|error| Error::new(Code::Io, format!("cannot announce on the LAN: {error}")))
    }
}

/// Each device that answers within a moment, with one of its addresses as a URL. It may come several times.
pub(crate) fn neighbours() -> impl Iterator<Item = (Device, String)> {
    let daemon = ServiceDaemon::new().ok().map(Announcement);
    let (events, deadline) = (
        daemon
            .as_ref()
            .and_then(|daemon| daemon.0.browse(SERVICE).ok()),
        Instant::now() + PATIENCE,
    );
    let events = std::iter::from_fn(move || {
        daemon
            .as_ref()
            .and(events.as_ref())?
            .recv_deadline(deadline)
            .ok()
    });
    let describe = |event| {
        let ServiceEvent::ServiceResolved(service) = event else {
            return None;
        };
        let text = |name| service.get_property_val_str(name);
        let device = Device {
            callsign: text("callsign")?.parse().ok()?,
            npub: text("npub")?.parse().ok()?,
        };
        // A URL cannot name the interface that a link-local IPv6 address needs.
        let usable = |ip: &std::net::IpAddr| {
            !ip.is_loopback()
                && !matches!(ip, std::net::IpAddr::V6(ip) if ip.is_unicast_link_local())
        };
        let addresses = service
            .get_addresses()
            .iter()
            .map(|ip| ip.to_ip_addr())
            .filter(usable);
        Some(
            addresses
                .map(|ip| {
                    (
                        device.clone(),
                        format!("http://{}", SocketAddr::new(ip, service.get_port())),
                    )
                })
                .collect::<Vec<_>>(),
        )
    };
    events.filter_map(describe).flatten().take(MAX_ANSWERS)
}
