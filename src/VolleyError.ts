/** The ways a request can fail. No message or printed form shows a credential header, URL password or query value. */
export {
  AuthFailureError,
  CacheMissError,
  CancelledError,
  ClientError,
  FileError,
  InDoubtError,
  InvalidRequestError,
  isVolleyError,
  LimitError,
  NetworkError,
  NoConnectionError,
  ParseError,
  ServerError,
  type StatusError,
  TimeoutError,
  type VolleyError
} from "./internal/description/types.js"
