/* SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause */
/* Included by way of libcutils, and not used. */
