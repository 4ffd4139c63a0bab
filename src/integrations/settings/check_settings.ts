import { hasCode, StowlineError } from "../../base/errors.ts";
import { nearest, quote } from "../../base/text/text.ts";
import { withAmbiguity } from "../../base/text/units.ts";
import { type Integration, isSink } from "../../integration_settings/integration.ts";
import { chooseProxy } from "../../net/proxy/choose.ts";
import { integrationType } from "./catalog.ts";
import type { IntegrationHost } from "../contract.ts";
import { type AddressBook, checkSourceAddress } from "../source_address.ts";
import { CREDENTIAL } from "./setting_kinds.ts";

type Given = Readonly<Record<string, string>>;

/** Checks settings, and returns them as they are stored. An empty value unsets. No error repeats a value. */
export function checkSettings(type: string, given: Given, host: Pick<IntegrationHost, "vault"> & AddressBook): Given {
  const { settings: known, conflict } = integrationType(type);
  const settings: Record<string, string> = {};
  for (const [key, text] of Object.entries(given)) {
    if (!Object.hasOwn(known, key)) {
      const advice = `Did you mean ${nearest(key, Object.keys(known))}? See \`stowline integration types ${type}\`.`;
      throw invalid(`The type ${type} has no setting ${quote(key)}. ${advice}`);
    }
    if (text.trim() === "") continue;
    const { kind } = known[key]!;
    const value = kind.parse(text.trim());
    if (value === undefined || (kind === CREDENTIAL && !readCredential(host.vault, value))) {
      throw invalid(withAmbiguity(`The setting ${key} must be ${kind.expects}.`, text));
    }
    settings[key] = value;
  }
  for (const [key, { required, kind }] of Object.entries(known)) {
    if (required && !settings[key]) throw invalid(`The type ${type} needs --set ${key}=VALUE: ${kind.expects}.`);
  }
  const problem = conflict?.(settings) || dialConflict(settings);
  if (problem) throw invalid(problem);
  if (settings.proxy) chooseProxy("", 0, { proxy: settings.proxy, noProxy: "" }, () => undefined);
  if (!isSink({ type })) checkSourceAddress(host, settings);
  return settings;
}

/** The settings as they may be printed: without a proxy's password. */
export function shownSettings({ settings }: Pick<Integration, "settings">): Given {
  return settings.proxy ? { ...settings, proxy: settings.proxy.replace(/^(\w+:\/\/)?.*@/, "$1***@") } : settings;
}

/** A credential's value, or undefined if there is none of that name. */
export function readCredential(vault: IntegrationHost["vault"], provider: string): Uint8Array | undefined {
  try {
    return vault.get(provider);
  } catch (error) {
    if (hasCode(error, "not_found")) return undefined;
    throw error;
  }
}

function dialConflict({ url = "", ca_file, cert_file, key, username, password }: Given): string | undefined {
  if (!cert_file !== !key) return "A client certificate needs both of the settings cert_file and key.";
  if (password && !username) return "The setting password needs the setting username.";
  if (url && (ca_file || cert_file) && !/^\w+s:/.test(url)) {
    return "The settings ca_file and cert_file are for TLS, which this url does not use. Use https, mqtts or mllps.";
  }
  return undefined;
}

function invalid(message: string): StowlineError {
  return new StowlineError("invalid_request", message);
}
