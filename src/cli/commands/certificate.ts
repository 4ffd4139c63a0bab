import type { Services } from "../../app/services.ts";
import { StowlineError } from "../../base/errors.ts";
import { readSmallFile } from "../../base/text/text.ts";
import { isoTime } from "../../base/text/units.ts";
import { describeCertificate, servableFingerprint } from "../../net/tls/certificate_info.ts";
import { proveKeyPair } from "../../net/tls/key_pair.ts";
import { certificatesAsPem, keyAsPem } from "../../net/x509/saved_forms.ts";
import { ensureHubCertificate, issueHubCertificate } from "../../tunnel/hub/certificate.ts";
import type { Command, Group } from "../command.ts";
import type { Invocation } from "../invocation.ts";
import { fields, say } from "../output.ts";

const show: Command = {
  summary: "Show the hub's certificate",
  options: { pem: { help: "Print the certificate itself, for a gRPC client to trust" } },
  example: "stowline certificate show --pem > hub.pem",
  run: (cli) => onHub(cli, () => Promise.resolve()),
};

const rotate: Command = {
  summary: "Give the hub a new key and certificate",
  details: "The old key signs the new certificate, so agents accept it even if they are offline now.",
  example: "stowline certificate rotate",
  run: (cli) =>
    onHub(cli, async ({ config, self }) => {
      if (!config.tunnel.cert_file && !config.tunnel.plaintext) {
        return await issueHubCertificate(config, self, cli.actor);
      }
      const advice = "Run `stowline certificate announce NEW.pem`, and replace it once the agents have connected.";
      throw new StowlineError("invalid_request", `This hub's certificate is in a file or a proxy. ${advice}`);
    }),
};

const announce: Command = {
  summary: "Tell agents to accept these certificates too",
  args: ["[FILE...]"],
  options: { "key-file": { value: "FILE", help: "The certificate's key, to prove the pair by a handshake first" } },
  details:
    "For a certificate that you will install yourself. Agents learn of it when they next connect. Each run replaces\n" +
    "the last one's files; with none, it withdraws them.",
  example: "stowline certificate announce next.pem",
  run: (cli) =>
    onHub(cli, async ({ self }) => {
      const announcedPins = await Promise.all(cli.args.map((path) => pinToAnnounce(path, cli.text("key-file"))));
      await self.update("announce", cli.actor, (now) => ({ ...now, announcedPins }));
    }),
};

export const command: Group = { summary: "Show or change the hub's certificate", commands: { show, rotate, announce } };

/** The fingerprint of the certificate in a file. Throws if the hub could not serve it. */
async function pinToAnnounce(path: string, keyPath: string | undefined): Promise<string> {
  const read = (file: string): Uint8Array => readSmallFile(file, "invalid_request", "Check its name.");
  const certPem = certificatesAsPem(read(path), path);
  if (!keyPath) return servableFingerprint(certPem);
  const proved = await proveKeyPair({ certPem, keyPem: keyAsPem(read(keyPath), keyPath) });
  return describeCertificate(proved.certPem).fingerprint;
}

/** Acts, and prints the state that results. */
async function onHub(cli: Invocation, action: (services: Services) => Promise<void>): Promise<void> {
  await using services = await cli.services();
  const { config, self } = services;
  if (config.role !== "hub") throw new StowlineError("invalid_request", "This node is an agent. Run this on the hub.");
  services.cluster?.stores.checkLoaded();
  await action(services);
  const certificate = await ensureHubCertificate(config, self);
  if (cli.flag("pem") && certificate && !cli.json) return say(certificate.certPem.trimEnd());
  const state = {
    fingerprint: certificate?.fingerprint ?? null,
    expires_at: certificate ? isoTime(certificate.expiresAt) : null,
    announced: self.get().announcedPins ?? [],
  };
  cli.print({ ...state, pem: certificate?.certPem ?? null }, fields(state));
}
