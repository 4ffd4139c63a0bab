// The files that make a node a systemd service.
import type { ServicePlan } from "./plan.ts";

/** The first line of each file, by which `install` knows that it may replace one. */
export const MARK = "# Written by `stowline service install`, which replaces it.";
const STATE_ROOT = "/var/lib/";

/** A file to install, at its path on the target system. */
export interface ServiceFile {
  readonly path: string;
  readonly text: string;
}

/** The unit, the user that it runs as, and the ownership of its folders. */
export function serviceFiles(plan: ServicePlan): ServiceFile[] {
  const { name } = plan;
  return [
    { path: `/etc/systemd/system/${name}.service`, text: unit(plan) },
    { path: `/etc/sysusers.d/${name}.conf`, text: `${MARK}\nu ${name} - "Stowline node"\n` },
    { path: `/etc/tmpfiles.d/${name}.conf`, text: ownership(plan) },
  ];
}

/** What the operator runs next, since a command may start no program. */
export function activation({ name }: ServicePlan): string[] {
  return [
    `systemd-sysusers ${name}.conf`,
    `systemd-tmpfiles --create ${name}.conf`,
    "systemctl daemon-reload",
    `systemctl enable --now ${name}`,
  ];
}

const WITHOUT_NETWORK = `# It does not wait for the network: taking messages while that is down is what it is for.
After=network.target`;
const WITH_NETWORK = `# A hub in a cluster needs the network, and stops before a database on this machine does.
Wants=network-online.target
After=network-online.target postgresql.service`;

/** The systemd unit. It has a fixed user, since DynamicUser's changing number would be left on backups. */
export function unit(
  { name, executable, configPath, keyFile, owned, writable, bindsLowPort, needsNetwork }: ServicePlan,
): string {
  const capabilities = bindsLowPort ? "CAP_NET_BIND_SERVICE" : "";
  const folders = [
    ...owned.map((dir) =>
      dir.startsWith(STATE_ROOT)
        ? `StateDirectory=${word(dir.slice(STATE_ROOT.length))}`
        : `ReadWritePaths=${word(dir)}`
    ),
    ...writable.map((dir) => `ReadWritePaths=${word(`-${dir}`)}`),
  ];
  return `${MARK}
# Keep your own settings in a drop-in: systemctl edit ${name}
[Unit]
Description=Stowline store-and-forward node
${needsNetwork ? WITH_NETWORK : WITHOUT_NETWORK}
RequiresMountsFor=${[keyFile, ...owned].map(word).join(" ")}
StartLimitIntervalSec=0

[Service]
Type=exec
User=${name}
Group=${name}
# Gives back to the user what root has copied into its folders.
ExecStartPre=+systemd-tmpfiles --create ${name}.conf
ExecStart=${word(executable)} run --config ${word(configPath)}
ExecReload=/bin/sh -c "kill -HUP $MAINPID"
Restart=always
RestartSec=2
LimitNOFILE=65536
LimitCORE=0
UMask=0027

LoadCredential=master.key:${keyFile}
Environment=CA_MASTER_KEY_FILE=/run/credentials/${name}.service/master.key
${folders.join("\n")}
StateDirectoryMode=0700
# The executable unpacks its runtime here and runs it, so this must not be noexec.
CacheDirectory=${name}
CacheDirectoryMode=0700
Environment=STOWLINE_RUNTIME_DIR=/var/cache/${name}

# MemoryDenyWriteExecute is absent because V8 compiles at run time, and ProcSubset because it reads /proc/meminfo.
NoNewPrivileges=yes
CapabilityBoundingSet=${capabilities}
AmbientCapabilities=${capabilities}
ProtectSystem=strict
ProtectHome=yes
PrivateTmp=yes
PrivateDevices=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
LockPersonality=yes
RemoveIPC=yes
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
# glibc uses netlink to choose among a name's addresses.
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
SystemCallArchitectures=native
# V8 guards its code with memory protection keys.
SystemCallFilter=@system-service @pkey
SystemCallErrorNumber=EPERM

[Install]
WantedBy=multi-user.target
`;
}

function ownership({ name, owned }: ServicePlan): string {
  const lines = owned.map((dir) => `d ${word(dir)} 0700 ${name} ${name}\nZ ${word(dir)} - ${name} ${name}\n`);
  return `${MARK}\n${lines.join("")}`;
}

/** The plan has refused every other character that systemd gives a meaning. */
function word(path: string): string {
  return path.includes(" ") ? `"${path}"` : path;
}
