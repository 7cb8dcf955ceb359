//! Beadle inside real containers, under their engines' default seccomp profiles.

use std::process::{Command, Stdio};

use crate::support::{Background, Lab, eventually};

const INSIDE: &str = r#"cd /work; grep Seccomp: /proc/self/status
beadle run --enforcer landlock -- python3 -c "
import socket
server = socket.create_server(('127.0.0.1', 0))
client = socket.create_connection(server.getsockname())
client.send(b'hi')
client.close()
open('made', 'wb').write(server.accept()[0].makefile('rb').read())
open('/etc/closed')" 2>/dev/null
cat made; echo; beadle --enforcer landlock why | grep -c /etc/closed"#;

#[test]
#[ignore = "slow"]
fn a_run_is_confined_in_docker_and_podman_as_root_and_as_a_user() {
    let lab = Lab::new();
    lab.file("image/inside", INSIDE);
    lab.sh("cd image; mkdir -p usr etc home work; mkdir -m 1777 tmp; touch etc/closed
        chmod 777 home work; for name in bin lib lib64 sbin; do ln -s usr/$name $name; done");
    let options = "--iptables=false --bridge=none --storage-driver=vfs --log-level=fatal";
    let _engine = Background(
        Command::new("dockerd")
            .args(options.split(' '))
            .args(["--data-root", &lab.path("data")])
            // Its warnings would land in the middle of the test's line.
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("Docker was up", || {
        Command::new("docker").arg("info").output().unwrap().status.success().then_some(())
    });
    lab.sh("tar -cC image . | docker import - image");
    let podman = "podman --storage-driver vfs --root $PWD/pods --runtime crun --events-backend none run --cgroups disabled";
    for (engine, image) in [("docker run", "image"), (podman, "--rootfs $PWD/copy")] {
        for user in [0, 1000] {
            let run = format!(
                "{engine} --rm --network none -u {user} -e HOME=/home -v /usr:/usr:ro {image} sh /inside"
            );
            assert_eq!(
                lab.sh(&format!("rm -rf copy; cp -a image copy; {run}")),
                "Seccomp:\t2\nhi\n1",
                "{run}"
            );
        }
    }
}
