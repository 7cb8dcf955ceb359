//! What programs rely on, which must hold though the Landlock enforcer makes their calls for them.

use serde_json::json;

use crate::files::workspace;
use crate::support::hosts::{self, PEER};
use crate::support::{Lab, Output};

fn python(lab: &Lab, policy: &serde_json::Value, script: &str) -> String {
    let output = lab.run(policy, &["python3", "-c", script]);
    assert_eq!(output.stderr, "", "{output:?}");
    output.ok()
}

fn with_python() -> serde_json::Value {
    json!({"profiles": ["base", "python"], "fs": workspace()["fs"]})
}

#[test]
fn streams_fifos_umasks_and_limits_are_the_callers_own() {
    let lab = Lab::new();
    let script = "echo one > /dev/stdout; cat <(echo two); echo three | cat /dev/stdin; mkfifo p
        (sleep 0.2; echo four > p) & cat p; (sleep 0.2; cat p) & echo five > p; wait
        timeout 0.3 cat p || echo $?; (umask 027; touch f; mkdir d); touch g; stat -c %a f d g
        ln -s made dangling; echo six > dangling; cat made; cd d; cat /proc/self/cwd/../made; (ulimit -n 3; cat ../made) 2>/dev/null || echo seven";
    let expected = "one two three four five 124 640 750 644 six six seven".replace(' ', "\n");
    assert_eq!(lab.run(&workspace(), &["bash", "-ec", script]).ok(), expected);
}

#[test]
fn a_program_that_is_not_dumpable_works_and_is_confined() {
    let lab = Lab::new();
    let script = "syscall(SYS_prctl, 4, 0) == 0 or die; unless (fork) { print open(F, '>made') ? 'ok ' : $!, open(G, '/etc/shadow') ? 'open' : 0 + $!; exit } wait";
    assert_eq!(lab.perl(Some(&workspace()), script), "ok 13");
    lab.log("last").has("fs.read", "/etc/shadow", "E_CAP_MISSING");
    let agent = "ssh-keygen -q -t ed25519 -N '' -f key; ssh-agent -a $PWD/agent sh -c 'ssh-add -q key; ssh-add -l'";
    assert!(lab.script(&workspace(), agent).ok().contains("ED25519"));
}

#[test]
fn an_agents_own_landlock_rules_hold_for_it_and_its_children() {
    let lab = Lab::new();
    lab.sh("mkdir in out; touch out/old");
    // It handles writing, removing and making files and directories, and allows them below `in`.
    let script = "$rights = 2 | 32 | 128 | 256; $attributes = pack('Q', $rights); $in = 'in';
        unless (fork) {
            $rules = syscall(444, $attributes, 8, 0); $rule = pack('Ql', $rights, syscall(SYS_openat, -100, $in, 010000000));
            syscall(445, $rules, 1, $rule, 0) == 0 && syscall(446, $rules, 0) == 0 or die $!;
            exec 'probe', 'write in/f', 'mkdir in/d', 'read /proc/self/maps', 'write out/old', 'write out/new', 'mkdir out/d', 'unlink out/old'
        }
        wait; exec 'probe', 'write out/new'";
    assert_eq!(
        lab.perl(Some(&workspace()), script),
        "ok\nok\nok\nEACCES\nEACCES\nEACCES\nEACCES\nok"
    );
}

#[test]
fn threads_pass_descriptors_and_watch_files_and_terminals_work() {
    let lab = Lab::new();
    let script = "
import multiprocessing, os, pty, socket, threading, time
threading.Thread(target=time.sleep, args=[999], daemon=True).start()
near, far = socket.socketpair()
out, into = os.pipe()
socket.send_fds(near, [b'x'], [into])
os.write(socket.recv_fds(far, 1, 1)[1][0], b'passed')
print(os.read(out, 9).decode())
threading.Thread(target=lambda: (near.sendmsg([b'a' * 700000, b'b' * 700000]), near.close())).start()
print(len(far.makefile('rb').read()))
server = socket.socket(socket.AF_UNIX)
server.bind('spelled')
print(server.getsockname(), flush=True)
with multiprocessing.get_context('forkserver').Manager() as manager:
    print(manager.list([1, 2])[1], flush=True)
pid, terminal = pty.fork()
if pid == 0:
    os.execvp('sh', ['sh', '-c', 'echo own > /dev/tty; echo again > $(tty); read end'])
print(*[line.strip() for _, line in zip(range(2), open(terminal))])
";
    assert_eq!(python(&lab, &with_python(), script), "passed\n1400000\nspelled\n2\nown again");
    let watched = "touch f; tail -f f > seen & until grep -q line seen; do echo line >> f; sleep 0.1; done; kill $!";
    lab.script(&workspace(), watched).ok();
    lab.log("last").has("fs.read watch", "/f", "allow");
}

#[test]
fn a_waiting_call_ends_at_a_signal_and_holds_no_other_up() {
    let script = "
import signal, socket, threading
class Late(Exception): pass
def late(*_): raise Late
signal.signal(signal.SIGALRM, late)
for _ in range(2):
    server = socket.create_server(('127.0.0.1', 8111))
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    try:
        server.accept()
    except Late:
        print('late')
    server.close()
server = socket.create_server(('127.0.0.1', 0))
waiting = [threading.Thread(target=lambda: server.accept()[0].send(b'x')) for _ in range(20)]
[thread.start() for thread in waiting]
print(sum(len(socket.create_connection(server.getsockname()).recv(1)) for _ in waiting))
";
    assert_eq!(python(&Lab::new(), &with_python(), script), "late\nlate\n20");
}

#[test]
fn a_connect_that_may_not_wait_goes_on_once_it_is_approved_or_fails_once_it_is_not() {
    hosts::start();
    let lab = Lab::new();
    let mut policy = with_python();
    policy["net"] = json!({"connect": [{"pattern": format!("ip:{PEER}:7"), "approve": true}]});
    let script = format!(
        "
import os, select, socket
print('ok', os.environ['BEADLE_RUN_ID'], flush=input() != '')
while input():
    client = socket.socket()
    client.setblocking(False)
    print(client.connect_ex(('{PEER}', 7)), client.connect_ex(('{PEER}', 7)), flush=True)
    select.select([], [client], [])
    client.setblocking(True)
    try:
        print(client.send(b'hi'), client.recv(2).decode(), *client.getpeername(), flush=True)
    except ConnectionError:
        print('refused', flush=True)
"
    );
    let mut session = crate::support::Session::start(
        &lab,
        &mut lab.confined(&policy, &[], &["python3", "-c", &script]),
    );
    for (verb, outcome) in [("approve", format!("2 hi {PEER} 7")), ("reject", "refused".into())] {
        assert_eq!(session.ask("dial"), "115 114");
        lab.beadle(&[verb, crate::approvals::waiting(&lab, &session)["id"].as_str().unwrap()]).ok();
        assert_eq!(session.hear(), outcome);
    }
    session.tell("");
    session.end();
}

#[test]
fn a_tracer_and_ps_work_within_a_run() {
    let lab = Lab::new();
    let script = "strace -qq -o trace -e trace=/^mkdir mkdir d; grep -c '= 0' trace; sleep 99 & ps -o comm= -p $$; kill $!";
    assert_eq!(
        Output::of(&mut lab.confined(&workspace(), &["-q"], &["sh", "-ec", script])).ok(),
        "1\nsh"
    );
}
