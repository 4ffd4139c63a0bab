import { allowedFile } from "../limits/paths.ts";
import type { SiteLimits } from "../limits/site_limits.ts";
import { decodeText } from "../../base/text/text.ts";
import { asFirstReleased, parseDuration, parseSize } from "../../base/text/units.ts";
import { readCertificateFile } from "../../net/tls/certificate_files.ts";
import { keyAsPem } from "../../net/x509/saved_forms.ts";
import type { Vault } from "../../vault/vault.ts";

/** The items between commas, without blanks or empty ones. */
export function splitList(text = ""): string[] {
  return text.split(",").map((item) => item.trim()).filter(Boolean);
}

/** An integration's checked settings, with the defaults of its type filled in. */
export class SettingValues {
  constructor(
    private readonly settings: Readonly<Record<string, string>>,
    private readonly vault: Pick<Vault, "get">,
    private readonly limits?: SiteLimits,
  ) {}

  /** The value of a setting, or undefined if it is not set. */
  optional(key: string): string | undefined {
    return this.settings[key];
  }

  /** The value of a setting that is required or has a default. */
  text(key: string): string {
    return this.settings[key]!;
  }

  list(key: string): string[] {
    return splitList(this.settings[key]);
  }

  flag(key: string): boolean {
    return this.settings[key] === "true";
  }

  number(key: string): number {
    return Number(this.text(key));
  }

  durationMs(key: string): number {
    return parseDuration(asFirstReleased(this.text(key)))!;
  }

  bytes(key: string): number {
    return parseSize(asFirstReleased(this.text(key)))!;
  }

  /** The credential that the setting names, without the line end that `echo` or an editor left on it. */
  secret(key: string): string | undefined {
    const provider = this.settings[key];
    if (provider === undefined) return undefined;
    return decodeText(this.vault.get(provider), `The credential ${provider}`, "invalid_config").replace(/\n+$/, "");
  }

  /** The private key in the credential that the setting names, as PEM, however it was saved. */
  privateKey(key: string): string | undefined {
    const provider = this.settings[key];
    if (provider === undefined) return undefined;
    return keyAsPem(this.vault.get(provider), undefined, `The credential ${provider}`);
  }

  /** The certificates in the file that the setting names, as PEM, as they are now. */
  async file(key: string): Promise<string | undefined> {
    const path = this.settings[key];
    return path && readCertificateFile(this.limits ? await allowedFile(this.limits, path) : path, key);
  }
}
