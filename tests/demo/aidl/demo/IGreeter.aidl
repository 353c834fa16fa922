// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
package demo;

import demo.ICallback;

interface IGreeter {
    String greet(String name);
    void callBack(ICallback callback, String route);
    String hostName();
}
