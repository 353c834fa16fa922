// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
package demo;

interface ICallback {
    void arrive(String route);
}
