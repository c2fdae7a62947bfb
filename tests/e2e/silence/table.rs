//! Breaks each thing that the agent depends on, in turn.
//!
//! Each time, the backups go on or an alert is raised and `status` fails. Once the cause is gone, all
//! recovers with no restart.

use std::net::{TcpListener, TcpStream};
use std::thread;

use crate::silence::{NOTIFY, alert, lines, wait_until_saved};
use crate::support::daemon::Daemon;
use crate::support::device::{Device, ORDINARY_USER};
use crate::support::friend::Friend;
use crate::support::proxy::Fate;
use crate::support::waiting::eventually;
use crate::support::wire::Http;
use crate::support::world::World;

/// What is broken.
enum Fault {
    /// One script breaks it, and another mends it.
    Script(&'static str, &'static str),
    /// These files, below the data dir, are overwritten with rubbish. They are put back afterwards,
    /// unless the agent has replaced them.
    Rubbish(&'static str),
    /// The soft limit of this name is lowered to 1, until the agent has logged these words.
    Limit(&'static str, &'static str),
    FriendIsOffline,
    /// The agent starts with this flag, whose port is taken.
    PortIsTaken(&'static str),
    /// The agent starts with a mount point that holds a file.
    MountPointIsNotEmpty,
}

/// Where the backups of `src` go on meanwhile.
#[derive(Clone, Copy, PartialEq)]
enum GoesOn {
    Everywhere,
    AtDisk,
    AtFriend,
    Nowhere,
}

struct Case {
    name: &'static str,
    fault: Fault,
    goes_on: GoesOn,
    /// The alert that must come. Without one, `status` must pass.
    event: Option<&'static str>,
}

fn case(name: &'static str, fault: Fault, goes_on: GoesOn, event: Option<&'static str>) -> Case {
    assert!(
        event.is_some() || goes_on == GoesOn::Everywhere,
        "{name} would be silent"
    );
    Case {
        name,
        fault,
        goes_on,
        event,
    }
}

#[rustfmt::skip]
fn cases() -> Vec<Case> {
    use Fault::{FriendIsOffline, Limit, MountPointIsNotEmpty, PortIsTaken, Rubbish, Script};
    use GoesOn::{AtDisk, AtFriend, Everywhere, Nowhere};
    let record = Some("record");
    let overdue = Some("overdue");
    let agent = Some("agent");
    let fill = "while sleep 0.1 && [ ! -e stop ]; do cat /dev/zero >>alice/fill; done >&- 2>&- &";
    vec![
        case("full home", Script(fill, "touch stop; sleep 1; rm alice/fill"), Nowhere, record),
        case("read-only data dir",
            Script("chown -R 0 alice/data/*config; chmod -R a+rX alice/data/*config",
                   "chown -R --reference=src alice/data/*config"), Nowhere, record),
        case("closed cache", Script("chmod 0 alice/cache", "chmod 700 alice/cache"), Nowhere, overdue),
        case("deleted cache", Script("mv alice/cache alice/old", "true"), Everywhere, None),
        case("missing source", Script("mv src gone", "mv gone src"), Nowhere, overdue),
        case("closed source", Script("chmod 0 src", "chmod 755 src"), Nowhere, overdue),
        case("other source", Script("mv more gone", "mv gone more"), Everywhere, overdue),
        case("closed disk", Script("chmod 0 disk", "chmod 755 disk"), AtFriend, overdue),
        case("friend", FriendIsOffline, AtDisk, overdue),
        case("mount point", MountPointIsNotEmpty, Everywhere, agent),
        case("page's port", PortIsTaken("--ui"), Everywhere, agent),
        case("peers' port", PortIsTaken("--ui off --listen"), Everywhere, agent),
        case("threads", Limit("nproc", "has failed"), Nowhere, record),
        case("descriptors", Limit("nofile", "No backups are"), Nowhere, overdue),
        case("settings", Rubbish("backup-config/settings.json"), Nowhere, overdue),
        case("deleted settings",
            Script("mv alice/data/*config/settings.json alice", "mv alice/settings.json alice/data/*config"),
            Nowhere, overdue),
        case("deleted config",
            Script("flock alice/data/*config/.lock mv alice/data/*config/providers/DISK/config.json alice",
                   "mv alice/config.json alice/data/*config/providers/DISK"), AtFriend, record),
        case("disk's config", Rubbish("backup-config/providers/DISK/config.json"), AtFriend, record),
        case("friend's config", Rubbish("backup-config/providers/X*/config.json"), AtDisk, record),
        case("job records", Rubbish("backup-config/providers/*/*[0-9a-f][0-9a-f].json"), Everywhere, None),
        case("source records", Rubbish("backup-config/sources/*.json"), Everywhere, None),
        case("guest's config", Rubbish("backups/X*/*config.json"), Everywhere, record),
        case("provider's settings", Rubbish("backups/settings.json"), Everywhere, record),
        case("report", Rubbish("agent.report"), Everywhere, None),
    ]
}

/// An agent of an ordinary user, with a small home disk, two folders, two providers and a guest.
struct Scene {
    agent: Daemon,
    alice: Device,
    bob: Friend,
    taken_port: Option<TcpListener>,
    world: World,
}

impl Scene {
    fn new(fault: &Fault) -> Self {
        let world = World::new();
        world.sh("mkdir alice; mount -t tmpfs -o size=8m tmpfs alice");
        world.write("src/notes.txt", "first draft");
        world.write("more/file", "more");
        let mut alice = world.device("alice");
        let bob = world.friend(&alice, "");
        alice.ok(&format!("client accept {}", bob.device.npub()));
        let own_server = alice.start("serve --listen 127.0.0.1:0");
        bob.device.back_up(&own_server.url());
        drop(own_server);
        alice.ok(&format!(
            "folder add src --to disk --to {} --every 1s",
            bob.url
        ));
        alice.ok("folder add more --to disk --every 1s");

        let mut flags = "--ui off".to_owned();
        let mut taken_port = None;
        if let Fault::PortIsTaken(flag) = fault {
            let port = taken_port.insert(TcpListener::bind("127.0.0.1:0").unwrap());
            flags = format!("{flag} {}", port.local_addr().unwrap());
        }
        if let Fault::MountPointIsNotEmpty = fault {
            world.write("mnt/.directory", "");
            flags += " --mount mnt";
        } else {
            // Only root may be able to mount here.
            alice = alice.unprivileged();
        }
        let agent = alice.start(&format!("agent {flags} {NOTIFY}"));
        Self {
            agent,
            alice,
            bob,
            taken_port,
            world,
        }
    }

    fn each_file(&self, pattern: &str, script: &str) {
        self.world.sh(&format!(
            "for file in alice/data/{pattern}; do {script}; done"
        ));
    }

    fn set_limit(&self, name: &str, soft: &str) {
        let user =
            format!("setpriv --reuid={ORDINARY_USER} --regid={ORDINARY_USER} --clear-groups");
        let pid = self.agent.child.id();
        let hard = format!("$({user} prlimit --pid {pid} --{name} -o HARD --noheadings | xargs)");
        let soft = soft.replace("hard", &hard);
        self.world
            .sh(&format!("{user} prlimit --pid {pid} --{name}={soft}:"));
    }

    fn inflict(&self, fault: &Fault) {
        match fault {
            Fault::Script(script, _) => drop(self.world.sh(script)),
            // The agent changes these files under this lock, and so cannot undo the damage unseen.
            Fault::Rubbish(pattern) => self.each_file(
                pattern,
                "flock alice/data/backup-config/.lock sh -ec \"cp -p $file $file.sound; echo rubbish >$file\"",
            ),
            Fault::Limit(name, _) => self.set_limit(name, "1"),
            Fault::FriendIsOffline => self.bob.proxy.rule(|_, _| Fate::Answer(Http::reply(404))),
            Fault::PortIsTaken(_) | Fault::MountPointIsNotEmpty => {}
        }
    }

    fn mend(&mut self, fault: &Fault) {
        match fault {
            Fault::Script(_, script) => drop(self.world.sh(script)),
            Fault::Rubbish(pattern) => {
                self.each_file(
                    pattern,
                    "if grep -q ^rubbish $file; then mv $file.sound $file; fi",
                );
            }
            Fault::Limit(name, _) => self.set_limit(name, "hard"),
            Fault::FriendIsOffline => self.bob.proxy.behave(),
            Fault::PortIsTaken(_) => {
                let address = self.taken_port.take().unwrap().local_addr().unwrap();
                eventually("the port is open", || TcpStream::connect(address).is_ok());
            }
            Fault::MountPointIsNotEmpty => {
                self.world.sh("rm mnt/.directory");
                eventually("it is mounted", || self.world.at("mnt/sources").exists());
            }
        }
    }

    /// Makes a file, and waits until it is at each provider that is named.
    fn assert_backups_go_on(&self, name: &str, at: GoesOn) {
        if at == GoesOn::Nowhere {
            return;
        }
        self.world.write(format!("src/{name}"), "text");
        // Alice's own records may be what is broken.
        let reader = self.alice.replacement(name);
        if at != GoesOn::AtFriend {
            wait_until_saved(&reader, name, "disk");
        }
        if at != GoesOn::AtDisk {
            wait_until_saved(&reader, name, &self.bob.url);
        }
    }

    fn wait_for_status(&self, code: i32) {
        let what = format!("status exits with {code}");
        eventually(&what, || self.alice.run("status").code == code);
    }
}

fn try_out(case: &Case) {
    let mut scene = Scene::new(&case.fault);
    scene.assert_backups_go_on("before", GoesOn::Everywhere);
    scene.inflict(&case.fault);
    scene.assert_backups_go_on("meanwhile", case.goes_on);
    // Without threads or descriptors no command can be started, so there the alert comes afterwards.
    if let Fault::Limit(_, words) = case.fault {
        eventually("an alert is logged", || scene.agent.log().contains(words));
    } else if let Some(event) = case.event {
        alert(&scene.world, event);
    }
    scene.wait_for_status(case.event.is_some().into());

    scene.mend(&case.fault);
    scene.assert_backups_go_on("afterwards", GoesOn::Everywhere);
    scene.wait_for_status(0);
    if let Some(event) = case.event {
        alert(&scene.world, event);
    }
    assert!(scene.agent.child.try_wait().unwrap().is_none());
}

mod as_root {
    use super::*;

    /// The cases mostly wait, so several run at once.
    const SIDE_BY_SIDE: usize = 4;

    #[test]
    #[ignore = "needs root"]
    fn whatever_breaks_the_backups_go_on_or_the_user_is_told_and_all_recovers() {
        for some in cases().chunks(SIDE_BY_SIDE) {
            thread::scope(|scope| {
                for case in some {
                    let named = thread::Builder::new().name(case.name.to_owned());
                    named.spawn_scoped(scope, || try_out(case)).unwrap();
                }
            });
        }
    }
}

#[test]
fn a_notify_command_that_fails_stops_no_backup_and_its_alert_comes_once_it_works() {
    let (world, alice) = World::with_files();
    world.write("mnt/.directory", "");
    world.sh("mkdir alerts");
    let _agent = alice.start(&format!(
        "agent src --to disk --mount mnt --ui off {NOTIFY}"
    ));
    wait_until_saved(&alice, "notes.txt", "disk");
    eventually("status says so", || {
        alice.run("status").stdout.contains("notify command fails")
    });
    world.sh("rmdir alerts");
    assert!(alert(&world, "agent").contains("not empty"));
    world.sh("rm mnt/.directory");
    eventually("all is well", || alice.succeeds("status"));
}

#[test]
fn an_agent_that_starts_with_broken_files_says_so_by_the_command_that_it_was_once_given() {
    let (world, alice) = World::with_files();
    let earlier = alice.start(&format!("agent src --to disk --every 1s --ui off {NOTIFY}"));
    eventually("it has run", || earlier.log().contains("has not changed"));
    drop(earlier);
    world.sh("cd alice/data; mv identity.json key; echo { >identity.json");
    alice.exits(1, "agent");
    alice.exits(1, "agent");
    assert!(alert(&world, "agent").contains("identity.json"));
    assert_eq!(lines(&world, "alerts").len(), 1);

    world.sh("cd alice/data; mv key identity.json; cp *config/settings.json sound");
    world.write("alice/data/backup-config/settings.json", "{");
    let _agent = alice.start("agent --ui off");
    assert!(alert(&world, "overdue").contains("settings.json, line"));
    world.sh("echo >src/new; cd alice/data; mv sound backup-config/settings.json; rm agent.lock");
    wait_until_saved(&alice, "new", "disk");
    eventually("the lock is back", || {
        alice.run("status").stdout.contains("Agent: running")
    });
}
