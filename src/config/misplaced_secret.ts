// A secret that is pasted where its file's name belongs would be repeated by every error about that file.
const SECRET_FORMS = [
  /stowline\d+\.eyJ/, // a join token
  /-----BEGIN /, // PEM
  /^(stl|whsec)_[\w+/=-]{32,}$/, // a bearer token, or a webhook's secret
  /^[0-9a-f]{64}$/i, // a master key in hex
  /^[a-z0-9+/]{43}=$/i, // a master key in base64
];

/** What a key that names a file must be, as it completes the sentence "KEY …". */
export const NOT_A_SECRET =
  "must be the name of a file, and this looks like a secret. Put the secret in a file, and name that file here";

/** Whether the text has the form of a token or a key. A password has no form, and is not recognised. */
export function looksLikeSecret(text: string): boolean {
  return SECRET_FORMS.some((form) => form.test(text.trim()));
}
