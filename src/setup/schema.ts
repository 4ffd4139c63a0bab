// The sections that declare a set-up.
import * as v from "valibot";
import { isName } from "../base/text/names.ts";
import { CHANNEL_KEYS } from "../channels/channel_keys.ts";
import { described } from "../config/described.ts";
import { filePath, flag, text } from "../config/values.ts";

/** The rule for names, as it completes the sentence "KEY …". */
export const NAME_RULE = "must be up to 128 letters, digits and _ . @ -, and start with a letter or a digit";

const name = v.pipe(text, v.check(isName, NAME_RULE));
const adopt = described("Takes over one of this name that a command added.", v.optional(flag, false));

/** One entry of `[credentials]`. */
export const CREDENTIAL_ENTRY = v.object({
  file: described("A file with the secret. A line end after it is dropped.", v.optional(filePath)),
  env: described("An environment variable with the secret, in place of `file`.", v.optional(text)),
  raw: described("Takes the file's exact bytes, as for a binary key.", v.optional(flag, false)),
  adopt,
});

/** One `[[channels]]` entry. */
export const CHANNEL_ENTRY = v.object({
  name: described("The name of the channel.", name),
  ...Object.fromEntries(CHANNEL_KEYS.map(({ name, kind, help, fallback }) => [
    name,
    described(`${help}.`, v.optional(kind.typed, kind.toConfig(fallback))),
  ])),
  adopt,
});

/** One `[[integrations]]` entry. Its type checks its settings. */
export const INTEGRATION_ENTRY = v.object({
  name: described("The name of the integration.", name),
  type: described("One of the types that `stowline integration types` lists.", text),
  settings: described(
    "The settings of that type. A number, a switch or a list may be written as one. A path is relative to the config.",
    v.optional(v.record(v.string(), v.unknown(), 'must be a table, such as { channel = "lab" }'), {}),
  ),
  enabled: described("`false` stops it. A sink's messages then wait.", v.optional(flag, true)),
  adopt,
});

/** The three sections, for the manual and for editors. */
export const SETUP = v.object({
  credentials: described(
    'Secrets for integrations and programs, each as `NAME = { file = "…" }` or `NAME = { env = "…" }`.',
    v.optional(v.record(v.string(), CREDENTIAL_ENTRY)),
  ),
  channels: described("Channels, the most urgent first.", v.optional(v.array(CHANNEL_ENTRY))),
  integrations: described("Sources and sinks.", v.optional(v.array(INTEGRATION_ENTRY))),
});
