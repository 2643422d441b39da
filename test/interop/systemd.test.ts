// The unit that we ship, under a real systemd in namespaces of its own.
import { randomUUID } from "node:crypto";
import { chmodSync, cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { markersIn, stolen } from "../support/at-rest.js";
import { folderWith } from "../support/files.js";
import { tempDir } from "../support/nodes.js";
import { need, needProgram, thorough } from "../support/outside.js";
import { entry, launch, run, serve } from "../support/processes.js";
import { buildRelease, releaseFolder } from "../support/release.js";

const passphrase = "a long passphrase";

/** A machine with nothing but systemd, a loopback interface, and two versions of voltmesh in /opt. */
async function newMachine(context) {
  needProgram(context, "systemd-creds");
  const swtpm = needProgram(context, "swtpm");
  const cgroups = /^\S+ (\S+) cgroup2 /m.exec(readFileSync("/proc/mounts", "utf8"))?.[1];
  need(context, cgroups && process.getuid() === 0, "root, with cgroup2");
  const units = "etc/systemd/system";
  const root = folderWith({
    "etc/passwd": "root:x:0:0::/:/bin/sh\n",
    "etc/group": "root:x:0:\n",
    "etc/hosts": "127.0.0.1 localhost\n",
    "etc/machine-id": `${randomUUID().replaceAll("-", "")}\n`,
    "etc/os-release": "ID=test\n",
    "etc/credstore.encrypted/": "",
    "local/bin/": "",
    // There is no journal.
    [`${units}/voltmesh.service.d/log.conf`]: "[Service]\nStandardOutput=append:/var/log/voltmesh\n",
    ...Object.fromEntries(
      ["sysinit", "basic", "multi-user", "network-online"].map((name) => [`${units}/${name}.target`, "[Unit]\n"]),
    ),
  });
  chmodSync(root, 0o755);
  for (const name of ["shutdown.target", "umount.target", "final.target", "reboot.target", "systemd-reboot.service"])
    cpSync(`/lib/systemd/system/${name}`, join(root, units, name));
  const cgroup = join(cgroups, `voltmesh-test-${randomUUID()}`);
  mkdirSync(cgroup);
  const removeCgroup = (path) => {
    for (const each of readdirSync(path, { withFileTypes: true }))
      if (each.isDirectory()) removeCgroup(join(path, each.name));
    rmdirSync(path);
  };
  const isEmpty = () => expect.poll(() => readFileSync(join(cgroup, "cgroup.events"), "utf8")).toContain("populated 0");
  onTestFinished(() => isEmpty().then(() => removeCgroup(cgroup)));
  const network = launch("unshare", ["--net", "sh", "-c", "ip link set lo up && echo up && cat"]);
  await network.until("stdout", /up/);
  const onNetwork = ["nsenter", `--net=/proc/${network.child.pid}/ns/net`];

  const machine = { root, onNetwork, init: undefined };
  machine.run = (script, options) => {
    const { pid } = machine.init.child;
    const init = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").trim();
    return run(
      "nsenter",
      ["--target", init, "--all", "sh", "-ec", `export PATH=/usr/local/bin:/usr/bin; ${script}`],
      options,
    );
  };
  machine.sh = async (script, options) => {
    const { status, stdout, stderr } = await machine.run(script, options);
    const logs = ["console", "voltmesh"].map((name) => join(root, "var/log", name)).filter(existsSync);
    expect(status, [script, stderr, ...logs.map((path) => readFileSync(path, "utf8"))].join("\n")).toBe(0);
    return stdout.trim();
  };
  machine.boot = async () => {
    const unshare = ["unshare", "--pid", "--fork", "--kill-child", "--mount", "--uts", "--ipc", "--cgroup"];
    const script = `echo $$ > ${cgroup}/cgroup.procs && exec "$@"`;
    const command = [...onNetwork, ...unshare, "sh", resolve("test/interop/boot-systemd.sh"), root];
    machine.init = launch("sh", ["-c", script, "sh", ...command], { env: { OLD: releaseFolder, NEW: resolve(".") } });
    const isInit = () =>
      /^systemd/.test(
        readFileSync(
          `/proc/${readFileSync(`/proc/${machine.init.child.pid}/task/${machine.init.child.pid}/children`, "utf8").trim()}/comm`,
          "utf8",
        ),
      );
    await Promise.race([
      expect.poll(isInit).toBe(true),
      machine.init.exited.then(({ stderr }) => Promise.reject(new Error(stderr))),
    ]);
    await expect.poll(async () => (await machine.run("systemctl is-active multi-user.target")).status).toBe(0);
  };
  /** Connects a software TPM that has never been used. */
  machine.newTpm = async () => {
    machine.tpm?.child.kill();
    await machine.tpm?.exited;
    const ports = ["--server", "type=tcp,port=2321", "--ctrl", "type=tcp,port=2322"];
    const flags = ["--tpm2", "--tpmstate", `dir=${tempDir()}`, "--flags", "not-need-init,startup-clear", ...ports];
    machine.tpm = launch("nsenter", [onNetwork[1], swtpm, "socket", ...flags]);
    await expect.poll(() => machine.sh("ss --listening --tcp --numeric")).toContain(":2321");
  };
  machine.reboot = async () => {
    await machine.run("systemctl reboot");
    await machine.init.exited;
    await isEmpty();
    removeCgroup(cgroup);
    mkdirSync(cgroup);
    await machine.boot();
  };
  return machine;
}

const install = (version) =>
  `printf '#!/bin/sh\\nexec node /opt/${version}/dist/cli/bin.js "$@"\\n' > /usr/local/bin/voltmesh
  chmod 755 /usr/local/bin/voltmesh; cp /opt/${version}/deploy/voltmesh.service /etc/systemd/system/; systemctl daemon-reload`;

test.runIf(thorough)(
  "the unit goes through an upgrade, enrolment, encryption, a reboot, a crash and a change of TPM",
  { timeout: 400_000 },
  async (context) => {
    buildRelease();
    const machine = await newMachine(context);
    const owner = "voltmesh -c /var/lib/voltmesh/owner.json";
    const env = { VOLTMESH_PASSPHRASE: passphrase };
    const patiently = { timeout: 60_000, interval: 300 };
    const until = (script, text) => expect.poll(() => machine.sh(script, { env }), patiently).toContain(text);

    await machine.boot();
    await machine.sh(`${install("old")}; systemctl enable --now voltmesh`);
    await until(`${owner} status`, "did:volt:");
    await machine.sh(`echo marker-file- | ${owner} put - . --name note; ${owner} wire create readings --persist`);
    await machine.sh(`echo marker-message- | ${owner} wire pub readings`);

    const hqData = tempDir();
    await serve(hqData, ["--relay"], { wrapper: machine.onNetwork });
    const [nsenter, ...flags] = machine.onNetwork;
    const hq = async (...args) =>
      (await run(nsenter, [...flags, process.execPath, entry, "-c", join(hqData, "owner.json"), ...args])).stdout;
    await hq("fleet", "init");
    const key = (await hq("fleet", "key", "--group", "gateways")).trim();
    writeFileSync(join(machine.root, "etc/voltmesh.env"), `VOLTMESH_FLEET=${key}\nVOLTMESH_NAME=gw1\n`, {
      mode: 0o600,
    });
    await machine.sh(`${install("new")}; systemctl restart voltmesh`);
    const isOnline = () => expect.poll(() => hq("fleet", "ls", "--json"), patiently).toMatch(/"gw1".*"online":true/);
    await isOnline();

    const credential = "/etc/credstore.encrypted/voltmesh.passphrase";
    await machine.sh(`systemd-creds encrypt - ${credential}; systemctl restart voltmesh`, { input: passphrase });
    await until("head -1 /var/lib/voltmesh/node.key", "scrypt");
    await until(`${owner} settings encrypt_store=true`, "");
    await machine.sh(`${owner} db create db; ${owner} sql db "CREATE TABLE t AS SELECT 'marker-row-' AS v"`, { env });
    await until(`${owner} status`, "Its data is encrypted.");
    const everything = `${owner} cat note; ${owner} wire read readings; ${owner} sql db "SELECT v FROM t"`;

    for (const fault of [machine.reboot, () => machine.sh("systemctl kill --signal KILL voltmesh")]) {
      await fault();
      await until(`${owner} status`, "Its data is encrypted.");
      await isOnline();
      expect(markersIn(Buffer.from(await machine.sh(everything, { env })))).toEqual(["file", "message", "row"]);
    }
    expect(await machine.sh("systemctl show --property NRestarts voltmesh")).toBe("NRestarts=1");
    expect(await machine.sh(`systemctl stop voltmesh; systemctl show --property Result voltmesh`)).toBe(
      "Result=success",
    );
    const disk = stolen(join(machine.root, "var/lib/private/voltmesh"));
    expect([
      markersIn(disk),
      disk.includes(passphrase),
      readFileSync(join(machine.root, credential)).includes(passphrase),
    ]).toEqual([[], false, false]);

    // In a container systemd uses a TPM only when told to.
    await machine.newTpm();
    const withTpm = "--with-key=host+tpm2 --tpm2-device=swtpm:port=2321";
    await machine.sh(`systemd-creds encrypt ${withTpm} - ${credential}`, { input: passphrase });
    await machine.reboot();
    await until(`${owner} status`, "Its data is encrypted.");
    await machine.newTpm();
    await machine.run("systemctl restart voltmesh");
    const couldNotDecrypt = "ExecMainStatus=243";
    await until("systemctl show --property ExecMainStatus voltmesh", couldNotDecrypt);
    expect((await machine.run(`${owner} status`, { env })).stderr).toContain("is it running?");
  },
);
