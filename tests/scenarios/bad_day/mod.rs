//! One trouble must stay one trouble.

mod origin;
